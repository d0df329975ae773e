"""Shared states seen through each person's own map."""

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from scipy import linalg, stats
from scipy.special import logsumexp
from torch.distributions import biject_to

import pyrodyn
from pyrodyn import HMM, analysis, observations, prepare
from pyrodyn.distributions.maps.newton import Curvature
from pyrodyn.distributions.maps.prior import RandomMap, part_squares
from pyrodyn.observations import Individual
from tests.support.helpers import every_path, quick, small


def people(count, n_samples=600, spread=0.5, seed=0, size=4):
    """Two states with their own means and covariances, mixed differently for each person."""
    shared, rng = np.random.default_rng(0), np.random.default_rng(seed + 1)
    means, roots = (
        shared.normal(size=(2, size)),
        np.eye(size) + shared.normal(0, 0.4, (2, size, size)),
    )
    paths = [
        np.repeat(rng.random(n_samples // 20) < rng.uniform(0.3, 0.7), 20) * 1 for _ in range(count)
    ]
    mixings = [linalg.expm(spread * rng.normal(size=(size, size)) / size**0.5) for _ in paths]
    recordings = [
        (means[path] + np.einsum("tab,tb->ta", roots[path], rng.normal(size=(n_samples, size))))
        @ mixing.T
        for path, mixing in zip(paths, mixings)
    ]
    covariances = np.array([m @ roots @ roots.swapaxes(1, 2) @ m.T for m in mixings])
    data = pyrodyn.read(recordings, labels={"subject": [f"{seed}-{i:02d}" for i in range(count)]})
    return data, paths, covariances


@pytest.fixture(scope="module")
def fit():
    return quick(HMM(2, Individual()), people(10)[0])


def test_the_prior_is_the_normal_that_its_two_precisions_define():
    size, precision = 3, torch.tensor([4.0, 25.0], dtype=torch.float64)
    prior = RandomMap(torch.eye(size).double(), precision, [5])
    swap = np.eye(size**2).reshape(size, size, -1).swapaxes(0, 1).reshape(size**2, -1)
    covariance = (np.eye(size**2) + swap) / 2 / 4 + (np.eye(size**2) - swap) / 2 / 25
    draws = prior.sample([4000])
    expected = stats.multivariate_normal(np.eye(size).ravel(), covariance).logpdf(
        draws[0].flatten(1)
    )
    np.testing.assert_allclose(prior.log_prob(draws[0]), expected)
    np.testing.assert_allclose(np.cov(draws.reshape(-1, size**2).T), covariance, atol=0.01)


def test_a_posteriors_frame_has_the_variance_and_volume_of_its_linear_map():
    torch.manual_seed(0)
    left, right = torch.linalg.qr(torch.randn(2, 3, 3).double())[0]
    cross = torch.rand(3, 3).double()
    frame = Curvature.of(left, right, 3 + torch.rand(3, 3).double(), cross + cross.T).posterior(
        torch.tensor([1.0, 2.0]).double()
    )
    transform, basis = biject_to(frame), torch.eye(9).double().view(9, 3, 3)
    columns = transform(basis)
    np.testing.assert_allclose(frame.variance(), part_squares(columns).sum(0))
    volume = transform.log_abs_det_jacobian(basis[0], columns[0])
    assert volume == pytest.approx(columns.flatten(1).slogdet()[1])
    np.testing.assert_allclose(transform.inv(columns.clone()), basis, atol=1e-12)
    covariance = columns.flatten(1).T @ columns.flatten(1)
    np.testing.assert_allclose(frame.times_covariance(basis).flatten(1), covariance, atol=1e-12)


@pytest.mark.parametrize("n_embedding", [0, 2])
def test_a_known_persons_score_sums_every_path_under_their_own_gaussians(n_embedding):
    data = people(4, 200)[0]
    fit = quick(HMM(2, Individual(n_embedding=n_embedding)), data, n_epochs=4)
    own, x = fit.personal_networks().sel(subject="0-02"), data[2].values[:8]
    means = own["mean"].values + np.concatenate([r.values for r in data]).mean(0)
    table = [
        stats.multivariate_normal(m, c).logpdf(x) for m, c in zip(means, own["covariance"].values)
    ]
    chain = (fit.parameters[name].values for name in ("initial", "transition"))
    found = fit.score(pyrodyn.read(x, labels={"subject": ["0-02"]}))
    assert found.total == pytest.approx(every_path(np.transpose(table), *chain)[0])
    assert fit.diagnostics["path"] == "sufficient statistics"


def test_new_people_are_decoded_and_predicted_better_than_by_pooling(fit):
    new, paths, covariances = people(6, seed=1)
    pooled = quick(HMM(2), people(10)[0])
    assert analysis.dice(paths, fit.state_paths(new)) > 0.99
    assert fit.score(new).per_sample > pooled.score(new).per_sample + 0.3
    found = fit.personal_networks(new)["covariance"].values[
        :, analysis.match_states(paths, fit.state_paths(new))
    ]
    errors = np.linalg.norm(found - covariances, axis=(2, 3)) / np.linalg.norm(
        covariances, axis=(2, 3)
    )
    assert errors.mean() < 0.15


def test_the_learnt_spread_is_the_true_one_and_vanishes_where_people_are_alike(fit):
    assert 0.15 < fit.parameters["map_precision"].sel(map_part="stretch") ** -0.5 < 0.4  # 0.25
    alike = people(10, spread=0)[0]
    own, pooled = (quick(HMM(2, part), alike) for part in (Individual(), observations.Gaussian()))
    assert (own.parameters["map_precision"] ** -0.5 < 0.03).all()
    new = people(4, spread=0, seed=1)[0]
    assert own.score(new).per_sample == pytest.approx(pooled.score(new).per_sample, abs=0.01)


def test_a_new_persons_score_is_the_integral_over_their_map():
    rng = np.random.default_rng(0)
    train = [rng.normal(0, np.exp(0.2 * rng.normal()), 200) for _ in range(20)]
    fit = quick(HMM(1, Individual(learn_mean=False)), train)
    new, precision = rng.normal(0, 1.4, 30), fit.parameters["map_precision"].values[0]
    maps, spread = np.linspace(0.01, 3, 3000), fit.covariances.item() ** 0.5
    joint = stats.norm(0, spread / maps).logpdf(new[:, None]).sum(0) + stats.norm(
        1, precision**-0.5
    ).logpdf(maps)
    assert fit.score(new).total == pytest.approx(
        logsumexp(joint) + np.log(maps[1] - maps[0]), abs=0.1
    )


def test_the_fit_follows_a_shift_and_a_scale_and_ignores_the_order(fit):
    data, scale = people(10)[0], np.array([1e-9, 1e-6, 1e-9, 1e-8])
    labels = {"subject": data.labels["subject"].tolist()[::-1]}
    moved = quick(
        fit.model, pyrodyn.read([(r.values + 300) * scale for r in data][::-1], labels=labels)
    )
    assert analysis.dice(fit.state_paths(), moved.state_paths()[::-1]) > 0.995
    assert moved.score().per_sample + np.log(scale).sum() == pytest.approx(
        fit.score().per_sample, abs=2e-3
    )


def test_an_embedding_finds_groups_whose_states_differ_and_places_new_people():
    def study(count, seed):
        rng, path = np.random.default_rng(seed), np.arange(600) // 30 % 2
        scales = [np.array([[3.0 + 3 * (i % 2), 1, 1], [1, 1, 4]]) for i in range(count)]
        return [rng.normal(size=(600, 3)) * own[path] for own in scales]

    fit = quick(HMM(2, Individual(learn_mean=False, n_embedding=1)), study(12, 0))
    for found in (fit.personal_networks(study(12, 0)), fit.personal_networks(study(6, 1))):
        order = np.argsort([int(name.split()[0].split("-")[1]) for name in found["subject"].values])
        points, errors = (found[name].values[order, 0] for name in ("embedding", "embedding_sd"))
        assert np.abs(points[::2, None] - points[1::2]).min() > 0.5
        assert errors.min() > 0 and errors.max() < 0.5


def test_spare_directions_shrink_away():
    rng, path = np.random.default_rng(0), np.arange(600) // 30 % 2
    scales = [np.array([[3.0 + 3 * (i % 2), 1, 1], [1, 1, 4]]) for i in range(16)]
    data = [rng.normal(size=(600, 3)) * own[path] for own in scales]
    fit = quick(HMM(2, Individual(learn_mean=False, n_embedding=3)), data, n_epochs=15)
    sizes = np.sqrt((fit.parameters["directions"] ** 2).mean(["state", "channel", "channel_2"]))
    assert sizes[1:].max() < sizes[0] / 10


def test_it_is_saved_relabelled_and_given_other_priors(fit, tmp_path):
    new = people(2, seed=1)[0]
    fit.save(tmp_path / "fit.nc")
    assert pyrodyn.load(tmp_path / "fit.nc").score(new).total == pytest.approx(fit.score(new).total)
    swapped = analysis.relabel(fit, [1, 0]).personal_networks(new)["mean"]
    np.testing.assert_allclose(swapped[:, ::-1], fit.personal_networks(new)["mean"])
    data = people(4, 300)[0]
    unturned = (
        quick(HMM(2, Individual(), {"map_precision": [10.0, 1e8]}), data).parameters["map"].values
    )
    np.testing.assert_allclose(unturned, unturned.swapaxes(1, 2), atol=0.01)
    other = quick(HMM(2, Individual(), {"map": dist.Normal(torch.eye(4), 0.3)}), data, n_epochs=6)
    assert analysis.dice(people(4, 300)[1], other.state_paths()) > 0.9


def test_dyneste_keeps_each_persons_map_and_adapts_to_new_ones():
    (train, paths, _), (new, new_paths, _) = people(6, 400), people(2, 400, seed=1)
    fit = quick(small("DyNeSte", observation=Individual()), train, prepare=[prepare.Standardize()])
    assert analysis.dice(paths, fit.state_paths()) > 0.97
    assert analysis.dice(new_paths, fit.state_paths(new)) > 0.97
    assert "integrated out" in fit.score(new, n_particles=8).method


def test_a_fit_without_personal_states_says_where_to_get_them(hmm):
    with pytest.raises(pyrodyn.InputError, match="Individual.*dual_estimate"):
        hmm.personal_networks()
