"""What DyNeMo and DyNeSte have in common. The tests share one costly fit of each."""

import numpy as np
import pytest
import torch
from pyro import poutine
from pyro.infer import Predictive
from scipy import stats

import pyrodyn
from pyrodyn import analysis, simulate
from pyrodyn._utils.isolation import isolated
from pyrodyn.data.batch import Batch
from tests.support.helpers import RECURRENT, quick, small, two_states


@pytest.fixture(scope="module", params=RECURRENT)
def long_range(request):
    truth = simulate.semi_markov(16_000, 3, 8, shape=10, scale=1.5)
    options = {"n_epochs": 60, "sequence_length": 200, "batch_size": 8, "learning_rate": 0.01}
    return truth, quick(small(request.param, 3), truth.data, **options)


def test_they_find_the_states_and_generate_lifetimes_that_an_hmm_cannot(long_range):
    truth, fit = long_range
    assert analysis.dice(truth.state_paths, fit.state_paths()) > 0.99

    def distance(fit):
        lifetimes = analysis.visits(fit.sample(10_000)["time_course"].argmax("state"))["lifetime"]
        return stats.kstest(lifetimes, stats.gamma(10, scale=1.5).cdf).statistic

    assert distance(fit) < 0.2 < 0.3 < distance(quick(pyrodyn.HMM(3), truth.data))


def test_predictive_without_observations_is_fit_sample(long_range):
    fit = long_range[1]
    drawn = fit.sample(300, seed=3)
    with isolated(3):
        model = poutine.condition(fit.model, fit._posterior.centre())
        sites = Predictive(model, num_samples=30)(Batch.empty(fit._summary, 300, 0))
    latent = (
        sites["states" if "states" in sites else "logits"].reshape(30, 300, 3).argmax(-1).numpy()
    )
    switches = np.count_nonzero(np.diff(drawn["time_course"].values.argmax(1)))
    assert np.count_nonzero(np.diff(latent), axis=1).mean() == pytest.approx(switches, rel=0.35)
    assert sites["x"].std() == pytest.approx(float(drawn["x"].std()), rel=0.1)


def test_decoding_has_no_seams(long_range):
    truth, fit = long_range
    x = truth.data[0].values[:1000]
    whole, shifted = fit.time_courses(x)[0].values, fit.time_courses(x[13:])[0].values
    assert np.isfinite(whole).all()
    assert np.abs(whole[60:] - shifted[47:]).max() < 0.1


@pytest.mark.parametrize("kind", RECURRENT)
def test_networks_can_be_replaced(kind, tmp_path):
    x, path = two_states()
    independent = quick(small(kind, prior_network="independent"), x)
    assert (
        analysis.summarize(independent.sample(2000)["time_course"].argmax("state"))[
            "mean_lifetime"
        ].max()
        < 4
    )
    parts = {
        "prior_network": torch.nn.GRU(2, 5, batch_first=True),
        "encoder": torch.nn.Linear(3, 4),
    }
    before = parts["encoder"].weight.clone()
    fit = quick(small(kind, **parts), x)
    assert (
        torch.equal(before, parts["encoder"].weight)
        and analysis.dice(path, fit.state_paths()) > 0.8
    )
    fit.save(tmp_path / "fit.nc")
    assert pyrodyn.load(tmp_path / "fit.nc", **parts).score(x[:50]) == fit.score(x[:50])
