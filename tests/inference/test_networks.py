"""Any part may own networks, and every trainer trains them."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.autoguide import AutoNormal

import pyrodyn
from pyrodyn import dynamics, observations
from tests.support.helpers import quick, small

RNG = np.random.default_rng(0)
U = RNG.uniform(-2, 2, 600)
PATH = np.arange(600) // 20 % 2
DATA = pyrodyn.read((8.0 * PATH + U**2 + 0.5 * RNG.normal(size=600))[:, None], covariates={"u": U})
# The true curve scores about -0.93 nats a sample. The best constant scores below -3.
GOOD = -1.15


def network():
    return torch.nn.Sequential(torch.nn.Linear(1, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1))


class Curved(observations.Observation):
    """Each state has a level of its own, and a network gives the effect of a covariate."""

    def build_networks(self, data):
        return {"curve": network()}

    def parameters(self, n_states, data):
        return {"level": pyro.sample("level", dist.Normal(torch.zeros(n_states, 1), 10.0))}

    def distribution(self, parameters, context):
        curve = pyro.module("curve", self.networks["curve"])
        shift = curve(context.covariates["u"][:, None].float())
        return dist.Normal(parameters["level"] + shift[:, None], 0.5).to_event(1)


@pytest.mark.parametrize(
    "options",
    [
        {"n_epochs": 4},
        {"guide": "point", "n_epochs": 4},
        {"guide": AutoNormal, "n_epochs": 150, "learning_rate": 0.1},
        {"guide": pyrodyn.Gibbs(4, 2, 2), "n_epochs": 4},
        {"guide": pyrodyn.NUTS(4, 4, 2), "n_epochs": 4},
    ],
    ids=["conjugate", "point", "autoguide", "Gibbs", "NUTS"],
)
def test_every_trainer_trains_an_observation_models_network(options):
    model = pyrodyn.HMM(2, Curved())
    assert quick(model, DATA, **options).score().per_sample > GOOD
    assert not hasattr(model.observation, "networks")  # the user's own part is left unchanged


def test_dyneste_trains_it_beside_its_own_networks():
    model = small("DyNeSte", observation=Curved())
    fit = quick(model, DATA, n_epochs=30, learning_rate=0.05)
    assert fit.score(n_particles=8).per_sample > GOOD - 0.1


def test_the_network_is_saved_with_the_fit(tmp_path):
    fit = quick(pyrodyn.HMM(2, Curved()), DATA, n_epochs=2)
    fit._exported = fit._export(n_draws=2)
    fit.save(tmp_path / "fit.nc")
    again = pyrodyn.load(tmp_path / "fit.nc", observation=Curved())
    assert again.score(DATA).total == pytest.approx(fit.score().total)
    assert "not a bound" in fit.elbo_method


def test_dynamics_may_own_a_network():
    class Learnt(dynamics.Dynamics):
        def build_networks(self, data):
            return {"logits": torch.nn.Linear(2, 2)}

        def chain(self, n_states):
            logits = pyro.module("logits", self.networks["logits"])(torch.eye(2)).double()
            return dynamics.Chain(torch.full((2,), 0.5).log(), logits.log_softmax(1))

    x = (6.0 * PATH + np.random.default_rng(1).normal(size=600))[:, None]
    fit = quick(pyrodyn.HMM(2, dynamics=Learnt()), x)
    stays = fit.transitions(n_draws=1)["transition"].values[0, 0].diagonal()
    np.testing.assert_allclose(stays, 0.95, atol=0.005)
