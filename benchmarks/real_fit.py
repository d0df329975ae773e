"""Whole fits of six states to raw studies, against each peer run as its documentation advises.

Arguments choose among the studies ("eeg", "fmri") and the peers; by default all are run.
"""

import subprocess
import sys

import numpy as np
from common import DATA, held_out, peer, show, timed

import pyrodyn
from pyrodyn import analysis, observations, prepare

N_STATES, N_SEEDS, N_RESTARTS = 6, 5, 20
PEERS = {"osl": None, "glhmm": 480, "hmmlearn": 480}  # the seconds that each is allowed


def eeg():
    """Sixteen recordings at 200 Hz. The last tenth of each is held out."""
    data = pyrodyn.read(DATA / "eegmat" / "*.edf")
    steps = [prepare.Bandpass(1, 45), prepare.Resample(200), prepare.Standardize()]
    steps += [prepare.TimeDelayEmbed(15), prepare.PCA(40), prepare.Standardize()]
    train, test = [], []
    for array in prepare.apply(steps, data):
        x = array.dropna("time").values  # on the files' own time axis, with repeats
        rows = np.arange(0, len(x) - 1, data.sampling_frequency / 200).round().astype(int)
        first, last = np.split(x[rows].astype(np.float32), [int(0.9 * len(rows))])
        train.append(first)
        test.append(last)
    return train, test, False


def fmri():
    """Sixty-six children, of whom every sixth is held out."""
    data = pyrodyn.read(DATA / "cni_adhd", 0.4, transpose=True)
    steps = [prepare.Standardize(), prepare.PCA(13), prepare.Standardize()]
    arrays = [array.values.astype(np.float32) for array in prepare.apply(steps, data)]
    return [x for i, x in enumerate(arrays) if i % 6], arrays[::6], True


def estimates(fit):
    return {
        "mean": fit.means.values,
        "covariance": fit.covariances.values,
        "transition": fit.parameters["transition"].values,
    }


def compare(study, peers):
    train, test, learn_mean = study()
    model = pyrodyn.HMM(N_STATES, observations.Gaussian(learn_mean))
    pyrodyn.fit(model, train[:3], n_epochs=2, progress=False)  # loads the compiled kernels
    runs = [timed(pyrodyn.fit, model, train, seed=i, progress=False) for i in range(N_RESTARTS)]
    n_samples = runs[0][0].diagnostics["n_samples"]
    best = max((fit for fit, _ in runs), key=lambda fit: fit.elbo)
    fits, seconds = zip(*runs[:N_SEEDS])
    ours = [estimates(fit) for fit in fits]
    show(
        f"{study.__name__}, {n_samples} samples",
        seconds=np.array(seconds),
        passes=[len(fit.history) for fit in fits],
        training=[f"{held_out(own, train):.3f}" for own in ours],
        held_out=[f"{held_out(own, test):.3f}" for own in ours],
        behind_best=np.array([(best.elbo - fit.elbo) / n_samples for fit in fits]),
        dice_with_best=np.array([analysis.dice(best.state_paths(), f.state_paths()) for f in fits]),
        worst_restart=max(best.elbo - fit.elbo for fit, _ in runs) / n_samples,
    )
    # Default restarts share one search, so plain random starts check it independently.
    plain = [
        pyrodyn.fit(model, train, init="random", seed=i, progress=False) for i in range(N_RESTARTS)
    ]
    luckiest = max(plain, key=lambda fit: fit.elbo)
    show(
        "  random starts",
        ahead_of_best=np.sort([(fit.elbo - best.elbo) / n_samples for fit in plain]).round(4),
        held_out_of_luckiest=f"{held_out(estimates(luckiest), test):.3f}",
        dice_with_best=analysis.dice(best.state_paths(), luckiest.state_paths()),
    )
    arrays = {"x": np.concatenate(train), "lengths": [len(x) for x in train]}
    for name in peers:
        settings = {"n_states": N_STATES, "learn_mean": learn_mean}
        try:
            found = peer(name, "whole_fit", PEERS[name], **settings, **arrays)
        except subprocess.TimeoutExpired:
            show(f"  {name}", unfinished_after_seconds=PEERS[name])
            continue
        show(
            f"  {name}",
            seconds=found["seconds"],
            training=f"{held_out(found, train):.3f}",
            held_out=f"{held_out(found, test):.3f}",
            ratios=found["seconds"] / np.array(seconds),
        )


if __name__ == "__main__":
    chosen = [study for study in (fmri, eeg) if study.__name__ in sys.argv] or (fmri, eeg)
    for study in chosen:
        compare(study, [name for name in PEERS if name in sys.argv] or PEERS)
