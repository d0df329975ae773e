"""Epoch times against osl-dynamics: 25,600 samples, in sequences of 200.

Arguments such as "MDyNeMo" choose among the models.
"""

import sys

import numpy as np
from common import alone, pass_times, peak_gb, peer, show

import pyrodyn

# The model, channels, states, units and sequences in a batch.
CASES = [
    ("DyNeMo", 80, 6, 64, 16),
    ("DyNeMo", 80, 6, 64, 128),
    ("DyNeMo", 11, 3, 64, 16),
    ("DyNeSte", 80, 8, 128, 16),
    ("DyNeSte", 80, 8, 128, 128),
    ("DyNeSte", 11, 3, 128, 16),
    ("MDyNeMo", 80, 5, 64, 16),
    ("MDyNeMo", 40, 5, 64, 16),
    ("MDyNeMo", 20, 5, 64, 16),
]


def ours(kind, n_states, units, batch_size, x):
    same_guide = {"smoother": False} if kind == "DyNeSte" else {}
    zero_mean = pyrodyn.observations.Gaussian(False)
    model = getattr(pyrodyn, kind)(n_states, observation=zero_mean, hidden_size=units, **same_guide)
    options = {"n_epochs": 6, "batch_size": batch_size, "sequence_length": 200, "init": "random"}
    return np.diff(pass_times(model, x, **options)[1])[1:].min(), peak_gb()


if __name__ == "__main__":
    for kind, n_channels, n_states, units, batch_size in CASES:
        if sys.argv[1:] and kind not in sys.argv[1:]:
            continue
        truth = pyrodyn.simulate.semi_markov(25_600, n_states, n_channels)
        x = truth.data[0].values.astype(np.float32)
        seconds, memory = alone(ours, kind, n_states, units, batch_size, x)
        sizes = {"n_states": n_states, "units": units, "batch_size": batch_size}
        theirs = peer("osl", "recurrent", x=x[None], kind=kind, **sizes)["seconds"][1:].min()
        label = (
            f"{kind}, {n_channels} channels, {n_states} states, {units} units, batch {batch_size}"
        )
        show(label, seconds=seconds, osl_seconds=theirs, ratio=theirs / seconds, peak_gb=memory)
