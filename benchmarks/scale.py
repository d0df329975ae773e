"""Time and memory as a study grows, and what a cluster exchanges."""

import pickle
import tempfile
import time

import numpy as np
from common import alone, pass_times, peak_gb, show

import pyrodyn
from pyrodyn import analysis, simulate
from pyrodyn.inference.vi import natural


def write(folder, count, make):
    for i in range(count):
        np.save(f"{folder}/{i}.npy", make(i).astype(np.float32))


def meg(i):
    """The same networks in every recording, each with its own noise and states."""
    truth = simulate.oscillating_networks(
        75_000, 8, 38, sampling_frequency=250, amplitude=1, mean_lifetime=0.2, seed=0
    )
    rng = np.random.default_rng(i)
    return (
        np.roll(truth.data[0].values, rng.integers(75_000), axis=0)
        + rng.normal(size=(75_000, 38)) / 2
    )


def pipeline(files):
    start, passes, real = time.perf_counter(), [], natural.NaturalTrainer.step
    natural.NaturalTrainer.step = lambda *a: (real(*a), passes.append(time.perf_counter()))[0]
    results = pyrodyn.pipelines.tde_hmm(
        pyrodyn.read(files, 250), 8, n_lags=15, n_components=80, progress=False
    )
    with tempfile.TemporaryDirectory() as out:
        results.save(out)
    return {
        "seconds": time.perf_counter() - start,
        "passes": len(passes),
        "seconds_per_pass": np.median(np.diff(passes)),
        "peak_gb": peak_gb(),
    }


def fmri(files):
    start = time.perf_counter()
    fit, clock = pass_times(
        pyrodyn.HMM(6), files, prepare=[pyrodyn.prepare.Standardize()], n_epochs=4, tolerance=0
    )
    analysis.summarize(fit.state_paths())
    with tempfile.TemporaryDirectory() as out:
        fit.save(f"{out}/fit.nc")
    return {
        "seconds": time.perf_counter() - start,
        "seconds_per_pass": np.median(np.diff(clock)[1:]),
        "peak_gb": peak_gb(),
    }


def traffic():
    """Bytes on loopback for each pass, by the operating system's count, heartbeats included."""
    import psutil
    from distributed import Client

    data = [r.values.astype(np.float32) for r in simulate.markov(5000, 8, 80, n_recordings=8).data]
    counts, real = [], natural.NaturalTrainer.step

    def step(trainer, *args):
        row = real(trainer, *args)
        counts.append(psutil.net_io_counters(pernic=True)["lo"].bytes_sent)
        step.payload = (
            len(pickle.dumps(trainer.ascent.measure(trainer.batches))) if len(counts) == 8 else 0
        )
        return row

    natural.NaturalTrainer.step = step
    with Client(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as client:
        model = pyrodyn.HMM(8, pyrodyn.observations.Gaussian(False))
        pyrodyn.fit(model, data, client=client, n_epochs=8, tolerance=0, progress=False)
    each = np.median(np.diff(counts)) / 8 / 1e6
    return {
        "mb_per_shard_per_pass": each,
        "statistics_mb": step.payload / 1e6,
        "estimate_mb_for_100_shards": 100 * each,
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        write(folder, 65, meg)
        for count in (6, 65):
            show(
                f"TDE-HMM, {count} recordings",
                **alone(pipeline, [f"{folder}/{i}.npy" for i in range(count)]),
            )
    with tempfile.TemporaryDirectory() as folder:
        covariances = simulate.random_covariances(6, 25) + 0.3 * np.eye(25)
        write(
            folder,
            10_000,
            lambda i: simulate.markov(490, 6, 25, covariances=covariances, seed=i).data[0].values,
        )
        for count in (1000, 10_000):
            show(
                f"fMRI, {count} recordings",
                **alone(fmri, [f"{folder}/{i}.npy" for i in range(count)]),
            )
    show("Cluster, 80 channels and 8 states", **alone(traffic))
