"""People who were not trained on get effects of their own, which a score integrates out."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats
from scipy.special import betaln

import pyrodyn
from pyrodyn import HMM, dynamics, observations
from tests.support.helpers import quick

KNOWN = {"initial": [0.5, 0.5], "mean": [[0.0], [20.0]], "precision": [[1.0]]}


def switching(names, seed):
    rng = np.random.default_rng(seed)
    paths = [np.cumsum(rng.random(200) > (0.6, 0.97)[i % 2]) % 2 for i in range(len(names))]
    return pyrodyn.read([rng.normal(20.0 * p) for p in paths], labels={"subject": names}), paths


@pytest.mark.parametrize("guide", ["conjugate", "point", pyrodyn.Gibbs(8, 4, 1)])
def test_a_new_subjects_transitions_integrate_to_the_dirichlet_multinomial(guide):
    model = HMM(
        2, priors=KNOWN | {"concentration": [6.0, 6.0]}, dynamics=dynamics.Markov(by="subject")
    )
    fit = quick(model, switching([1, 2, 3, 4], 0)[0], guide=guide)
    new, paths = switching(["x", "x", "y"], 1)  # two recordings share one matrix
    prior, expected = 6 * fit.parameters["population"].values, 0.0
    for own in (paths[:2], paths[2:]):
        counts = sum(np.bincount(2 * p[:-1] + p[1:], minlength=4).reshape(2, 2) for p in own)
        expected += np.sum(betaln(*(prior + counts).T) - betaln(*prior.T))
    expected += sum(
        np.log(0.5) + stats.norm(20 * p).logpdf(r.values[:, 0]).sum() for p, r in zip(paths, new)
    )
    score = fit.score(new)
    assert score.total == pytest.approx(expected, abs=0.05)
    assert sum(own.sum() for own in score.pointwise) == pytest.approx(score.total)


def test_known_and_new_people_together_score_as_they_do_apart():
    train, new = switching(list("abcd"), 0)[0], switching(list("bz"), 1)[0]
    fit = quick(HMM(2, priors=KNOWN, dynamics=dynamics.Markov(by="subject")), train)
    apart = fit.score(new[:1]).total + fit.score(new[1:]).total
    assert fit.score(new).total == pytest.approx(apart, abs=0.05)
    assert "new people" not in fit.score(new[:1]).method


def test_a_new_recordings_precision_integrates_to_a_student_t():
    rng = np.random.default_rng(0)
    train = [rng.normal(0, np.exp(0.3 * rng.normal()), 100) for _ in range(8)]
    fit = quick(HMM(1, observations.HierarchicalGaussian(5.0, learn_mean=False)), train)
    new, variance = rng.normal(0, 2, 20), fit.parameters["covariance"].item()
    expected = stats.multivariate_t(np.zeros(20), variance * np.eye(20), df=6).logpdf(new)
    assert fit.score(new).total == pytest.approx(expected, abs=0.05)
    assert fit.personal_networks(new)["covariance"].item() > 2 * variance


def test_a_users_part_declares_its_personal_sites():
    class OwnLevel(observations.Observation):
        covariates, personal = ("subject",), {"level": "subject"}

        def parameters(self, n_states, data):
            return {
                "level": pyro.sample(
                    "level", dist.Normal(torch.zeros(data.n_levels("subject")), 3.0)
                )
            }

        def distribution(self, parameters, context):
            level = parameters["level"][context.codes("subject")]
            return dist.Normal(level[:, None, None], 1.0).to_event(1)

    rng = np.random.default_rng(0)
    fit = quick(HMM(1, OwnLevel()), [rng.normal(level, 1, 30) for level in (-2, 0, 3)])
    new = rng.normal(5, 1, 10)
    expected = stats.multivariate_normal(np.zeros(10), np.eye(10) + 9).logpdf(new)
    assert fit.score(new).total == pytest.approx(expected, abs=0.05)
