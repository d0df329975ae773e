"""Does held-out comparison pick the family that made the data?"""

import numpy as np
from common import in_parallel

import pyrodyn
from pyrodyn import simulate

SIZE = 12_800


def run(name):
    options = {"n_recordings": 2, "seed": 20}
    truth = {
        "Markov": lambda: simulate.markov(SIZE, 3, 11, **options),
        "semi-Markov": lambda: simulate.semi_markov(SIZE, 3, 11, **options),
        "soft mixing": lambda: simulate.soft_mixing(SIZE, 3, 11, **options),
        "static": lambda: simulate.markov(SIZE, 1, 11, **options),
    }[name]()
    zero = pyrodyn.observations.Gaussian(learn_mean=False)
    models = {
        kind: getattr(pyrodyn, kind)(3, observation=zero) for kind in ("HMM", "DyNeMo", "DyNeSte")
    }
    models |= {"WishartMixture": pyrodyn.WishartMixture(3, 10), "one state": pyrodyn.HMM(1, zero)}
    models["SemiMarkov"] = pyrodyn.HMM(3, zero, dynamics=pyrodyn.dynamics.SemiMarkov())
    fits = {
        kind: pyrodyn.fit(model, truth.data[0], progress=False) for kind, model in models.items()
    }
    table = pyrodyn.compare(fits, truth.data[1], scale="prepared")[
        ["difference", "difference_se", "tied", "monte_carlo_error", "quadrupling_change"]
    ]
    return f"{name}\n{np.round(table, 1).to_string()}"


if __name__ == "__main__":
    for text in in_parallel(run, [("Markov",), ("semi-Markov",), ("soft mixing",), ("static",)]):
        print(text, flush=True)
