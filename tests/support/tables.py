"""Small tables as text."""

import numpy as np

VALUES = np.round(np.random.default_rng(0).normal(size=(12, 3)), 4)


def table(header="a,b,c", row=",".join, before="", between="\n"):
    lines = [row([f"{v:.4f}" for v in values]) for values in VALUES]
    return before + between.join([header] * bool(header) + lines) + "\n"
