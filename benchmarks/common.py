"""Timing, parallel runs, peak memory and the peers' environments, for all the benchmarks."""

import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import numpy as np

HERE = Path(__file__).parent
DATA = Path(os.environ.get("PYRODYN_DATA", HERE.parents[1] / "shared" / "data"))
_PEERS = {
    "osl": ["osl-dynamics==3.7.2", "tensorflow-cpu", "tensorflow-probability", "tf-keras"],
    "dynamax": ["dynamax"],
    "glhmm": ["glhmm==1.1.2"],
    "hmmlearn": ["hmmlearn==0.3.3"],
}
warnings.simplefilter("ignore")


def timed(function, *args, **options):
    """The function's result and the seconds it took."""
    start = time.perf_counter()
    return function(*args, **options), time.perf_counter() - start


def best_time(function, repeats=3):
    """The shortest of a few timings."""
    return min(timed(function)[1] for _ in range(repeats))


def show(label, **figures):
    """Print one result."""
    rounded = {
        k: np.vectorize(lambda x: float(f"{x:.4g}"))(v).tolist()
        if np.asarray(v).dtype.kind == "f"
        else v
        for k, v in figures.items()
    }
    print(label + ":", ", ".join(f"{name} {value}" for name, value in rounded.items()), flush=True)


def peak_gb():
    """This process's peak resident memory. On Linux, unlike getrusage's, it forgets the parent's."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def _pool(size):
    return ProcessPoolExecutor(size, multiprocessing.get_context("spawn"))


def alone(function, *args):
    """Call a function in a fresh process, so that its peak memory is its own."""
    with _pool(1) as pool:
        return pool.submit(function, *args).result()


def in_parallel(function, jobs):
    """`function(*job)` for each job, in order, on one single-threaded process per core."""
    before = dict(os.environ)
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    try:
        with _pool(os.cpu_count()) as pool:
            yield from pool.map(function, *zip(*jobs, strict=True))
    finally:
        os.environ.clear()
        os.environ.update(before)


def peer(name, task, time_limit=None, **arrays):
    """Run a task of peers/run_<name>.py in that peer's own environment, and return its results.

    After `time_limit` seconds the peer is stopped, and `subprocess.TimeoutExpired` is raised.
    """
    home = Path(os.environ.get("PYRODYN_PEERS", HERE / ".peers")) / name
    if not home.exists():
        subprocess.run([sys.executable, "-m", "venv", home], check=True)
        subprocess.run([home / "bin" / "pip", "install", *_PEERS[name]], check=True)
    with tempfile.TemporaryDirectory() as folder:
        np.savez(f"{folder}/in.npz", **arrays)
        command = [
            home.absolute() / "bin" / "python",
            HERE.absolute() / "peers" / f"run_{name}.py",
            task,
        ]
        done = subprocess.run(
            command, cwd=folder, capture_output=True, text=True, timeout=time_limit
        )
        if done.returncode:
            sys.exit(f"{name} failed:\n{done.stderr[-2000:]}")
        with np.load(f"{folder}/out.npz") as results:
            return dict(results)


def held_out(found, test):
    """Nats a sample for a peer's means, covariances and transitions, by the forward algorithm."""
    import pyrodyn

    rows = found["transition"].astype(float) + 1e-12
    covariances = found["covariance"].astype(float)
    fixed = {
        "mean": found["mean"].astype(float),
        "covariance": (covariances + covariances.swapaxes(1, 2)) / 2,
        "transition": rows / rows.sum(1, keepdims=True),
        "initial": np.full(len(rows), 1 / len(rows)),
    }
    model = pyrodyn.HMM(len(rows), priors=fixed)
    return pyrodyn.fit(model, test, init="random", n_epochs=1, progress=False).score().per_sample


def pass_times(model, data, **options):
    """A fit, and the clock at the start of the call and at the end of each of its passes.

    Momentum is off, since a step of it that fails takes a second pass.
    """
    import pyrodyn
    from pyrodyn.inference.vi import adam, natural

    clock = [time.perf_counter()]
    with ExitStack() as patches:
        patches.enter_context(mock.patch.object(natural, "_MANY_SAMPLES", np.inf))
        for cls in (natural.NaturalTrainer, adam.GradientTrainer):

            def step(*arguments, real=cls.step):
                row = real(*arguments)
                clock.append(time.perf_counter())
                return row

            patches.enter_context(mock.patch.object(cls, "step", step))
        return pyrodyn.fit(model, data, progress=False, **options), np.array(clock)
