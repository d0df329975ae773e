"""Write tests/fixtures/format-N for a new format version. It refuses to replace an old one.

Run it from the top of the repository: python -m tests.support.make_fixtures
"""

from pathlib import Path

import numpy as np

import pyrodyn
from pyrodyn import HMM, dynamics, observations, prepare, priors
from pyrodyn.results.io.file import FORMAT
from tests.support.helpers import KINDS, RECURRENT, quick, small, two_states

OTHERS = {
    "MDyNeMo": (pyrodyn.MDyNeMo(2, 3, hidden_size=8), None),
    "Driven": (HMM(2, observations.Regression("u"), dynamics=dynamics.Driven("u")), None),
    "SemiMarkov": (
        HMM(2, observations.IncompleteGaussian(), dynamics=dynamics.SemiMarkov(4)),
        None,
    ),
    "Gibbs": (HMM(2, dynamics=dynamics.Markov(by="group")), pyrodyn.Gibbs(4, 0, 2)),
}

if __name__ == "__main__":
    folder = Path(__file__).parents[1] / "fixtures" / f"format-{FORMAT}"
    folder.mkdir(parents=True)
    x = two_states(160, dwell=20)[0]
    x[70:75] = np.nan
    data, expected = pyrodyn.read(x, 100), {"x": x}
    steps = [
        prepare.Bandpass(None, 45),
        prepare.Standardize(True),
        prepare.TimeDelayEmbed(3),
        prepare.PCA(2),
    ]
    chosen = {"HMM": {"transition": priors.Sticky(), "covariance": priors.LKJ()}}
    for kind in KINDS:
        sizes = {"hidden_size": 8} if kind in RECURRENT else {}
        fit = quick(small(kind, priors=chosen.get(kind), **sizes), data, prepare=steps)
        fit._exported = fit._export(n_draws=2)
        fit.save(folder / f"{kind}.nc")
        expected |= {kind: fit.time_courses()[0].values, f"{kind} score": fit.score(data).total}
    with_covariates = pyrodyn.read(
        x, 100, labels={"group": ["a"]}, covariates={"u": np.cos(np.arange(160))}
    )
    for name, (model, guide) in OTHERS.items():
        fit = quick(model, with_covariates, guide=guide, n_epochs=3)
        fit._exported = fit._export(n_draws=2)
        fit.save(folder / f"{name}.nc")
        expected |= {
            name: fit.time_courses()[0].values,
            f"{name} score": fit.score(with_covariates).total,
        }
    np.savez(folder / "expected.npz", **expected)
