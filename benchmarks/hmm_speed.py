"""The HMM against osl-dynamics and dynamax: 80 channels, 8 states, 200,000 samples."""

import tempfile

import numpy as np
from common import alone, best_time, pass_times, peak_gb, peer, show, timed

import pyrodyn
from pyrodyn import observations, prepare, simulate

SAMPLES = 200_000


def model(**options):
    return pyrodyn.HMM(8, observations.Gaussian(learn_mean=False), **options)


def memory(folder):
    pyrodyn.fit(model(), folder, progress=False)
    return peak_gb()


def simulated(covariances=None):
    truth = simulate.markov(SAMPLES // 8, 8, 80, covariances=covariances, n_recordings=9)
    x = np.stack([recording.values for recording in truth.data]).astype(np.float32)
    return x[:8], x[8], truth.covariances.values


def embedding():
    from pyrodyn._utils.executor import Executor
    from pyrodyn.prepare.preparation import Groups, Preparation

    x = (
        simulate.oscillating_networks(75_000, 8, 38, sampling_frequency=250)
        .data[0]
        .values.astype(np.float32)
    )
    data = pyrodyn.read(x)

    def run():
        steps = Preparation.learn(
            [prepare.TimeDelayEmbed(15), prepare.PCA(80)], data, Groups(data, Executor())
        )
        return steps.run(data[0], x, np.float32)

    ours, theirs = best_time(run), peer("osl", "embed", x=x)["seconds"]
    show(
        "Embedding and PCA, 5 minutes of 38 channels",
        seconds=ours,
        osl_seconds=theirs,
        ratio=theirs / ours,
    )


def main():
    train, test, covariances = simulated()
    square = np.ones((3000, 3000), np.float32)
    peak = 2 * 3000**3 / best_time(lambda: square @ square) / 1e9
    osl = peer("osl", "hmm", x=train)
    dynamax = peer("dynamax", "step", x=train, covariances=covariances)["seconds"]
    theirs = np.median(osl["seconds"][1:])
    show(
        "Peers, microseconds per sample",
        osl=theirs / SAMPLES * 1e6,
        dynamax=dynamax / SAMPLES * 1e6,
    )
    alike = 0.15 * covariances + 0.85 * covariances.mean(axis=0)
    for name, own in (("separate", covariances), ("overlapping", alike)):
        options = {"init": {"covariance": own}, "n_epochs": 100, "tolerance": 0}
        fit, clock = pass_times(model(), list(simulated(own)[0]), **options)
        seconds = np.median(np.diff(clock)[1:])
        # Each state costs a triangular product, and two more where its weight is not negligible.
        live = float((fit.time_courses()[0] > 1e-9).sum("state").mean())
        show(
            f"A pass, {name} states",
            live_states=live,
            microseconds_per_sample=seconds / SAMPLES * 1e6,
            times_osl=theirs / seconds,
            times_dynamax=dynamax / seconds,
            share_of_peak=(8 + 2 * live) * 80 * 81 * SAMPLES / seconds / 1e9 / peak,
            peak_gflops=peak,
        )

    fit, seconds = timed(pyrodyn.fit, model(), list(train), progress=False)
    show("Whole fit", seconds=seconds, held_out=f"{fit.score(test).per_sample:.3f}")

    with tempfile.TemporaryDirectory() as folder:
        for i, x in enumerate(train):
            np.save(f"{folder}/{i}.npy", x)
        show("Memory", peak_gb=alone(memory, folder), allowed_gb=1 + 2 * train.nbytes / 1e9)

    lkj, slow = timed(
        pyrodyn.fit, model(priors={"covariance": pyrodyn.priors.LKJ()}), list(train), progress=False
    )
    show(
        "LKJ prior",
        times_conjugate=slow / seconds,
        held_out_gain=lkj.score(test).per_sample - fit.score(test).per_sample,
    )
    embedding()


if __name__ == "__main__":
    main()
