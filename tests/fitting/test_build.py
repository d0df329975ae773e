"""A built model and guide train under stock Pyro."""

import numpy as np
import pyro
import pytest
from pyro import poutine
from pyro.infer import SVI, Predictive, Trace_ELBO, TraceEnum_ELBO

import pyrodyn
from tests.support.helpers import KINDS, small, two_states


@pytest.mark.parametrize("kind", KINDS)
def test_the_built_pair_trains_under_stock_svi_and_pairs_stay_apart(kind):
    pyro.set_rng_seed(0)
    model, guide, batch = pyrodyn.build(small(kind), two_states(300)[0])
    idle, idle_guide, _ = pyrodyn.build(small(kind), two_states(300)[0])
    elbo = TraceEnum_ELBO(max_plate_nesting=1) if kind == "WishartMixture" else Trace_ELBO()

    def loss(model, guide):
        with poutine.seed(rng_seed=1):
            return np.mean([elbo.loss(model, guide, batch) for _ in range(15)])

    before, svi = loss(idle, idle_guide), SVI(model, guide, pyro.optim.Adam({"lr": 0.03}), elbo)
    assert loss(model, guide) == before
    for _ in range(120):
        svi.step(batch)
    assert loss(model, guide) < before - 5
    assert loss(idle, idle_guide) == before
    assert not pyro.get_param_store().keys()
    assert Predictive(model, guide=guide, num_samples=2)(batch.unobserved())[
        "x"
    ].squeeze().shape == (2, *batch.x.shape)
    assert "precision" in pyro.render_model(model, (batch,)).source
