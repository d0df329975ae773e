"""Training by gradient steps."""

import itertools

import numpy as np
import pytest

import pyrodyn
from pyrodyn.inference.vi.adam import GradientTrainer
from tests.support.helpers import RECURRENT, quick, two_states


@pytest.mark.parametrize("kind", RECURRENT)
def test_the_reported_elbo_is_an_unannealed_bound(kind):
    x = two_states(300)[0]
    fit = quick(kind, x, n_epochs=4, kl_annealing=100)
    assert fit.history["kl_weight"].max() < 0.01
    assert fit.elbo < fit.score(x).total


@pytest.mark.parametrize("kind", RECURRENT)
def test_a_nan_loss_steps_back(kind, monkeypatch):
    calls, real = itertools.count(), GradientTrainer.gradient

    def poisoned(self, *args):
        if next(calls) == 7:
            self.parameters[-1].data.fill_(np.nan)
        return real(self, *args)

    monkeypatch.setattr(GradientTrainer, "gradient", poisoned)
    with pytest.warns(pyrodyn.FitWarning, match="stepped back"):
        fit = quick(kind, two_states()[0], n_epochs=5)
    assert len(fit.history) == 5 and np.isfinite(fit.time_courses()[0]).all()
