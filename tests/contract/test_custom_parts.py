"""Parts, models and guides that are written outside the package."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyrodyn
from pyrodyn import HMM, InputError, analysis
from pyrodyn import observations as o
from tests.support import custom
from tests.support.helpers import quick, two_states

X, PATH = two_states()


def own_guide(batch):
    log_scale = pyro.param("log_scale", torch.tensor([[1.0, 0, 0], [0, 0, 1.0]]))
    pyro.sample("weights", dist.Dirichlet(pyro.param("counts", torch.full((2,), 5.0)).exp()))
    pyro.sample("scale", dist.LogNormal(log_scale, 0.05).to_event(2))


def test_a_users_observation_model_has_lagged_context():
    x, noise = np.zeros((600, 2)), np.random.default_rng(0).normal(size=(600, 2))
    for t in range(1, 600):
        x[t] = (0.8 - 1.6 * PATH[t]) * x[t - 1] + noise[t]
    fit = quick(HMM(2, custom.Echo()), x)
    np.testing.assert_allclose(np.sort(fit.parameters["gain"]), [-0.8, 0.8], atol=0.07)
    assert fit.state_paths()[0][0] == -1 and fit.sample(50)["x"].shape == (50, 2)


@pytest.mark.parametrize(
    "observation",
    [o.Gaussian(), o.StudentT(df=5), o.Autoregressive(1, True), o.Poisson()],
    ids=repr,
)
def test_a_users_second_order_chain(observation):
    path = np.arange(600) // 2 % 2  # 0 0 1 1 ...: certain given two states, a coin toss given one
    x = np.random.default_rng(0).poisson(np.array([[30, 3], [3, 30]])[path])
    second, first = (
        quick(HMM(2, observation, dynamics=d), x, n_epochs=5) for d in (custom.SecondOrder(), None)
    )
    assert second.diagnostics["updates"]["transition"] == "natural gradient"
    assert second.parameters["transition"].dims == ("state", "state_2", "state_3")
    assert second.score().per_sample - first.score().per_sample == pytest.approx(
        np.log(2), abs=0.05
    )


@pytest.mark.parametrize("cls", [custom.Mixture, custom.PlainMixture])
def test_a_fifth_model(cls, tmp_path):
    fit, test = quick(cls(2), X), two_states(seed=1)[0]
    assert analysis.dice(PATH, fit.state_paths()) > 0.85
    table = pyrodyn.compare({"mixture": fit, "hmm": quick("HMM", X)}, test)
    assert list(table.index) == ["hmm", "mixture"] and table["log_bayes_factor"].min() > 100
    assert fit.to_inference_data().posterior["weights"].dims == ("chain", "draw", "state")
    np.testing.assert_allclose(np.sort(fit.covariances[:, 0, 0]), [1, 25], rtol=0.3)
    fit.save(tmp_path / "fit.nc")
    assert pyrodyn.load(tmp_path / "fit.nc", model=cls(2)).score(test) == fit.score(test)


def test_a_users_guide_function():
    pyro.param("mine", torch.ones(1))
    fit = quick(custom.PlainMixture(2), X, guide=own_guide, n_epochs=150)
    np.testing.assert_allclose(fit.parameters["scale"], [[5, 1, 1], [1, 1, 5]], rtol=0.2)
    assert list(pyro.get_param_store()) == ["mine"]
    pyro.clear_param_store()
    with pytest.raises(InputError, match="does not sample 'initial'"):
        quick("HMM", X, guide=own_guide)
