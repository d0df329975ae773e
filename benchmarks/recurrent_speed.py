"""Epoch times against osl-dynamics: 25,600 samples, in batches of 16 sequences of 200."""

import numpy as np
from common import alone, pass_times, peak_gb, peer, show

import pyrodyn

CASES = [
    ("DyNeMo", 80, 6, 64),
    ("DyNeMo", 11, 3, 64),
    ("DyNeSte", 80, 8, 128),
    ("DyNeSte", 11, 3, 128),
]


def ours(kind, n_states, units, x):
    model = getattr(pyrodyn, kind)(
        n_states, pyrodyn.observations.Gaussian(False), hidden_size=units
    )
    clock = pass_times(model, x, n_epochs=6, batch_size=16, sequence_length=200)[1]
    return np.diff(clock)[1:].min(), peak_gb()


if __name__ == "__main__":
    for kind, n_channels, n_states, units in CASES:
        x = (
            pyrodyn.simulate.semi_markov(25_600, n_states, n_channels)
            .data[0]
            .values.astype(np.float32)
        )
        seconds, memory = alone(ours, kind, n_states, units, x)
        theirs = peer("osl", "recurrent", x=x[None], kind=kind, n_states=n_states, units=units)[
            "seconds"
        ][1:].min()
        label = f"{kind}, {n_channels} channels, {n_states} states, {units} units"
        show(label, seconds=seconds, osl_seconds=theirs, ratio=theirs / seconds, peak_gb=memory)
