"""What is read from a program's trace: sites, axes and the graph."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyrodyn
from pyrodyn import InputError, Model
from pyrodyn.distributions import Choice, Selected
from tests.support.helpers import KINDS, quick, small
from tests.support.programs import DATA, edited, observe


def test_deterministic_sites_come_from_the_real_data():
    def program(self, batch):
        weights = pyro.sample("weights", dist.Dirichlet(torch.ones(2)))
        emission = self.observation(2, batch)
        pyro.deterministic("largest", batch.x.max(0).values)
        with pyro.plate("time", batch.n_samples):
            states = pyro.sample("states", Choice(weights), infer={"enumerate": "parallel"})
            pyro.sample("x", Selected(emission, states), obs=batch.x)
        pyro.deterministic("chosen", states)

    fit = quick(edited(program, Model)(2), DATA)
    np.testing.assert_allclose(fit.parameters["largest"], np.max(DATA, (0, 1)))
    assert fit.parameters["largest"].dims == ("channel",)
    np.testing.assert_array_equal(fit.parameters["chosen"], np.concatenate(fit.state_paths()))


def test_prior_draws_follow_a_prior_that_reads_the_data():
    def program(self, batch):
        observe(self, batch, batch.x)
        pyro.sample("level", dist.Normal(batch.x.max(), 0.01))

    draws = pyrodyn.prior_predictive(edited(program)(2), DATA, 5, 3)
    np.testing.assert_allclose(draws["level"], np.max(DATA), atol=0.05)


def test_axes_are_not_named_by_coincidence_and_can_be_named():
    def program(self, batch):
        observe(self, batch, batch.x)
        for name, size in (
            ("gain", batch.data.n_channels),
            ("line", 2),
            ("own", 2),
            ("dwell", self.n_states),
        ):
            pyro.sample(name, dist.Normal(torch.zeros(size), 1.0))

    found = quick(edited(program, dims={"own": "recording"})(2), DATA[:2], n_epochs=1).parameters
    axes = {name: found[name].dims for name in ("gain", "line", "own", "dwell")}
    assert axes == {
        "gain": ("channel",),
        "line": ("line_dim_0",),
        "own": ("recording",),
        "dwell": ("state",),
    }
    with pytest.raises(InputError, match="dims .* do not suit 'own'"):
        quick(edited(program, dims={"own": "recording"})(2), DATA)


@pytest.mark.parametrize("kind", KINDS)
def test_the_rendered_graph_has_every_edge(kind):
    model, _, batch = pyrodyn.build(small(kind), DATA)
    parents = pyro.infer.inspect.get_model_relations(model, (batch,))["sample_sample"]["x"]
    wanted = {"HMM": "initial transition mean", "DyNeMo": "logits mean", "DyNeSte": "states mean"}
    assert set(parents) == {"precision", *wanted.get(kind, "states").split()}
