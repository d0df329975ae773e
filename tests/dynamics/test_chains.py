"""Chains by group, by covariate and with durations, against enumeration and simulated truth."""

import itertools

import numpy as np
import pytest
from scipy import special, stats

import pyrodyn
from pyrodyn import HMM, analysis, dynamics, simulate
from tests.support.helpers import log_densities, quick


def samples_for(path, rng, gap=5.0):
    return gap * np.eye(path.max() + 1)[path][:, 1:] + rng.normal(size=(len(path), path.max()))


def walk(matrices, rng):
    """A path whose sample t is reached by matrices[t]."""
    path, ends = [0], matrices.cumsum(2)
    for own, uniform in zip(ends[1:], rng.random(len(ends))):
        path.append(int(np.searchsorted(own[path[-1]], uniform)))
    return np.array(path)


def by_enumeration(table, initial, matrices):
    paths = np.array(list(itertools.product(range(table.shape[1]), repeat=len(table))))
    steps = np.arange(len(table))
    moves = np.log(matrices[steps[1:], paths[:, :-1], paths[:, 1:]]).sum(1)
    return special.logsumexp(np.log(initial[paths[:, 0]]) + moves + table[steps, paths].sum(1))


class TestByLevel:
    @pytest.fixture(scope="class")
    @classmethod
    def people(cls):
        rng, stays = np.random.default_rng(0), [0.8, 0.85, 0.9, 0.95, 0.97, 0.9]
        lengths = [800] * 5 + [12]
        matrices = [np.array([[s, 1 - s], [0.1, 0.9]]) for s in stays]
        arrays = [
            samples_for(np.r_[walk(np.tile(m, (n, 1, 1)), rng), 1], rng)
            for m, n in zip(matrices, lengths)
        ]
        return pyrodyn.read(arrays, labels={"subject": list("abcdef"), "group": list("xxxyyy")})

    def test_groups_differ_and_the_likelihood_equals_enumeration(self, people):
        fit = quick(HMM(2, dynamics=dynamics.Markov(by="group")), people)
        low = int(fit.means[:, 0].argmin("state"))
        found = fit.transitions()
        gap = analysis.contrast(found, "y", "x")
        assert list(found["case"]) == ["x", "y", "population"]
        stay = gap["transition"].sel(state=low, state_2=low)
        assert stay.sel(summary="lower") < 0.96 - 0.855 < stay.sel(summary="upper") + 0.01
        assert stay.sel(summary="positive") == 1
        pushed = np.einsum("dck,dckj->dcj", found["stationary"], found["transition"])
        np.testing.assert_allclose(pushed, found["stationary"])

        x, matrix = (
            people[0].values[:7] / 3 + 1.5,
            fit.parameters["transition"].sel(group="y").values,
        )
        wanted = by_enumeration(
            log_densities(fit, x), fit.parameters["initial"].values, np.tile(matrix, (7, 1, 1))
        )
        assert fit.score(pyrodyn.read(x, labels={"group": ["y"]})).total == pytest.approx(wanted)

    @pytest.mark.parametrize("by", ["subject", "recording"])
    def test_pooling_and_an_unseen_person(self, people, by):
        fit = quick(HMM(2, dynamics=dynamics.Markov(by=by)), people)
        p, low = fit.parameters, int(fit.means[:, 0].argmin("state"))
        stays = p["transition"].values[:, low, low]
        np.testing.assert_allclose(stays[:5], [0.8, 0.85, 0.9, 0.95, 0.97], atol=0.04)
        assert (
            abs(stays[5] - p["population"][low, low]) < 0.06 and 5 < p["concentration"][low] < 100
        )
        # A new person's matrix is integrated out. Over two samples that leaves its mean.
        x = people[0].values[:2] / 3 + 1.5
        wanted = by_enumeration(
            log_densities(fit, x), p["initial"].values, np.tile(p["population"], (2, 1, 1))
        )
        found = fit.score(pyrodyn.read(x, labels={"subject": ["new"]}))
        assert found.total == pytest.approx(wanted, abs=0.05)


class TestDriven:
    effect = np.array([[0, 1.0], [-0.5, 0]])

    @pytest.fixture(scope="class")
    @classmethod
    def study(cls):
        rng = np.random.default_rng(0)
        u = 3 + 2 * rng.normal(size=3000)
        path = walk(special.softmax(3 * np.eye(2) + (u - 3)[:, None, None] * cls.effect, 2), rng)
        data = pyrodyn.read(samples_for(path, rng, 12.0), covariates={"u": u})
        return path, u, data, quick(HMM(2, dynamics=dynamics.Driven("u")), data)

    def test_with_known_states_it_is_logistic_regression(self, study):
        path, u, _, fit = study
        order = analysis.match_states(path, fit.state_paths())
        draws = analysis.relabel(fit.to_inference_data().posterior["effect"].squeeze(), order)
        for state in range(2):
            rows = np.flatnonzero(path[:-1] == state) + 1
            z, weights = np.c_[np.ones(len(rows)), u[rows] - 3], np.zeros(2)
            for _ in range(20):
                p = special.expit(z @ weights)
                information = z.T * p * (1 - p) @ z
                weights += np.linalg.solve(information, z.T @ ((path[rows] != state) - p))
            error, own = np.linalg.inv(information)[1, 1] ** 0.5, draws[:, state, 1 - state]
            assert own.mean() == pytest.approx(weights[1], abs=0.5 * error)
            assert own.std() == pytest.approx(error, rel=0.2)
            assert own.mean() == pytest.approx(self.effect[state, 1 - state], abs=3 * error)
        assert fit.diagnostics["path"] == "sufficient statistics" and len(fit.history) < 15

    def test_the_likelihood_equals_enumeration(self, study):
        _, u, data, fit = study
        p, x = fit.parameters, data[0].values[:7] / 12 + 5.5
        logits = (
            np.log(p["transition"].values)
            + (u[:7] - u.mean())[:, None, None] * p["effect"].values[..., 0]
        )
        matrices = special.softmax(logits, 2)
        wanted = by_enumeration(log_densities(fit, x), p["initial"].values, matrices)
        assert fit.score(pyrodyn.read(x, covariates={"u": u[:7]})).total == pytest.approx(wanted)
        found = fit.transitions({"u": u[:7]})["transition"].mean("draw")
        np.testing.assert_allclose(found, matrices, atol=0.02)

    def test_gibbs_samples_its_exact_density(self, study):
        data = pyrodyn.read(study[2][0].values[:200], covariates={"u": study[1][:200]})
        fit = quick(HMM(2, dynamics=dynamics.Driven("u")), data, guide=pyrodyn.Gibbs(4, 2, 1))
        assert (
            fit.diagnostics["updates"]["logit_weights"],
            fit.diagnostics["updates"]["mean"],
        ) == ("HMC", "Gibbs")


class TestSemiMarkov:
    def test_the_likelihood_equals_a_sum_over_visits(self):
        rng = np.random.default_rng(0)
        fit = quick(
            HMM(3, dynamics=dynamics.SemiMarkov(4)), samples_for(np.arange(300) // 3 % 3, rng, 2.0)
        )
        p, x = fit.parameters, rng.normal(size=(6, 2)) + 1
        assert list(p["age"]) == [1, 2, 3, 4]
        hazard, table, total = p["hazard"].values[..., 0], log_densities(fit, x), 0.0
        for first_age, path in itertools.product(range(4), itertools.product(range(3), repeat=6)):
            age, probability = (
                first_age,
                (p["initial"] * p["initial_age"]).values[path[0], first_age],
            )
            for before, now in itertools.pairwise(path):
                ends = hazard[before, min(age, 3)]
                probability *= 1 - ends if now == before else ends * p["jump"].values[before, now]
                age = age + 1 if now == before else 0
            total += probability * np.exp(table[np.arange(6), path].sum())
        assert fit.score(x).total == pytest.approx(np.log(total))

    def test_it_recovers_durations_where_states_overlap(self):
        covariances = simulate.random_covariances(3, 8, 0)
        covariances = (covariances + covariances.mean(axis=0)) / 2
        truth = simulate.semi_markov(
            9000, 3, 8, shape=8, scale=3, covariances=covariances, n_recordings=2
        )
        fit = quick(HMM(3, dynamics=dynamics.SemiMarkov(32)), truth.data[0])
        assert set(fit.diagnostics["updates"].values()) == {"natural gradient"}
        assert (np.diff(fit.history["elbo"]) >= 0).all()
        lifetimes = analysis.visits(fit.sample(30_000)["time_course"].argmax("state"))["lifetime"]
        assert stats.kstest(lifetimes, stats.gamma(8, scale=3).cdf).statistic < 0.15
        np.testing.assert_allclose(fit.parameters["mean_duration"], 24, rtol=0.15)
        np.testing.assert_allclose(fit.parameters["duration"].sum("length"), 1)
        np.testing.assert_allclose(fit.transitions()["stationary"].mean("draw"), 1 / 3, atol=0.06)
        assert (
            fit.score(truth.data[1]).total
            > quick(HMM(3), truth.data[0]).score(truth.data[1]).total + 50
        )

    def test_a_forbidden_jump_is_never_made(self):
        x = samples_for(np.arange(120) // 6 % 3, np.random.default_rng(0))
        model = HMM(3, priors={"jump": np.roll(np.eye(3), 1, 1)}, dynamics=dynamics.SemiMarkov(3))
        path = quick(model, x).sample(500)["time_course"].argmax("state").values
        assert set(np.diff(path) % 3) == {0, 1}
