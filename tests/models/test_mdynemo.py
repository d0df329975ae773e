"""M-DyNeMo and its two time courses."""

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.optimize import linear_sum_assignment

import pyrodyn
from pyrodyn import HMM, InputError, analysis, observations, prepare, simulate
from pyrodyn.fitting.study import Study
from tests.support.helpers import quick, trained, two_states

X, PATH = two_states(600, dwell=20)


class TestMDyNeMo:
    @pytest.fixture(scope="class")
    @classmethod
    def study(cls):
        power, correlation = simulate.two_chains(3000, 2, 8, stay=0.97)
        model = pyrodyn.MDyNeMo(2, observation=observations.Gaussian(False), hidden_size=32)
        return power, correlation, quick(model, power.data, n_epochs=6)

    def test_it_finds_both_chains_and_keeps_them_when_saved(self, study, tmp_path):
        power, correlation, fit = study
        assert analysis.dice(power.state_paths, fit.state_paths(kind="power")) > 0.9
        assert analysis.dice(correlation.state_paths, fit.state_paths(kind="correlation")) > 0.9
        fit._exported = fit._export(n_draws=2)
        fit.save(tmp_path / "fit.nc")
        again = pyrodyn.load(tmp_path / "fit.nc")
        assert again.time_courses(kind="correlation")[0].identical(
            fit.time_courses(kind="correlation")[0]
        )
        with pytest.raises(InputError, match="one set of time courses"):
            quick(HMM(2), X).time_courses(kind="power")

    def test_its_likelihood_is_the_papers(self):
        program, guide, batch = pyrodyn.build(pyrodyn.MDyNeMo(2, 3, hidden_size=32), X[:100])
        values = guide.shared.centre() | {"logits": torch.randn(100, 5)}
        site = pyrodyn.core.ModelTrace(program, batch, values).sites
        alpha, beta = (
            part.softmax(1).double().numpy() for part in values["logits"].split([2, 3], 1)
        )
        scale, mean, correlation = (site[n].value.numpy() for n in ("scale", "mean", "correlation"))
        wanted = [
            stats.multivariate_normal.logpdf(
                x, a @ mean, np.outer(a @ scale, a @ scale) * np.tensordot(b, correlation, 1)
            )
            for x, a, b in zip(X, alpha, beta)
        ]
        np.testing.assert_allclose(site["x"].distribution.pointwise(batch.x), wanted, atol=2e-3)


POOLED = prepare.Standardize(pooled=True)
EMBEDDED = [prepare.TimeDelayEmbed(3), prepare.PCA(7), POOLED]
POWER, CORRELATION = simulate.two_chains(2000, 2, 6, stay=0.97)
CHANNELS = POWER.data[0].values


class TestAfterPCA:
    @pytest.mark.parametrize(
        "steps",
        [
            [prepare.PCA(6)],
            [prepare.PCA(4, whiten=True)],
            [prepare.PCA(4), prepare.Standardize()],
            EMBEDDED,
            [prepare.PCA(5), POOLED, prepare.TimeDelayEmbed(3), prepare.PCA(8), POOLED],
        ],
    )
    def test_the_projection_does_what_the_steps_do(self, steps):
        x = 1e-6 * (CHANNELS + 3)
        projection = Study(pyrodyn.MDyNeMo(2), x, steps).summary.projection
        prepared = prepare.apply(steps, x)[0].dropna("time").values
        lagged = np.hstack([x[lag : lag + len(prepared)] for lag in range(projection.n_lags)])
        found = (lagged - lagged.mean(0)) @ projection.matrix.numpy().T
        np.testing.assert_allclose(found, prepared, atol=2e-3 * prepared.std())

    @pytest.mark.parametrize("steps", [[prepare.PCA(6)], EMBEDDED])
    def test_its_density_and_draws_are_those_of_the_projected_channels(self, steps):
        model = pyrodyn.MDyNeMo(2, 3, hidden_size=32)
        program, _, batch = pyrodyn.build(model, CHANNELS[:100], prepare=steps)
        torch.manual_seed(0)
        size, matrix = batch.data.n_channels, batch.data.projection.matrix.numpy()
        roots = torch.randn(3, size, 3 * size).double()
        values = {
            "scale": 0.2 + torch.rand(2, 6).double(),
            "mean": torch.randn(2, size).double() / 3,
            "shape": roots @ roots.mT,
            "logits": torch.randn(batch.n_samples, 5),
        }
        sites = pyrodyn.core.ModelTrace(program, batch, values).sites
        likelihood = sites["x"].distribution
        lagged, n_lags = likelihood.correlations.numpy(), matrix.shape[1] // 6
        at_zero = np.mean([lagged[:, i : i + 6, i : i + 6] for i in range(0, 6 * n_lags, 6)], 0)
        np.testing.assert_allclose(sites["correlation"].value, at_zero)
        np.testing.assert_allclose(np.einsum("jcc->jc", at_zero), 1)

        alpha, beta = (p.softmax(1).double().numpy() for p in values["logits"].split([2, 3], 1))
        scales = np.tile(alpha @ values["scale"].numpy(), n_lags)
        inner = scales[:, :, None] * np.tensordot(beta, lagged, 1) * scales[:, None]
        means, covariances = alpha @ values["mean"].numpy(), matrix @ inner @ matrix.T
        wanted = list(map(stats.multivariate_normal.logpdf, batch.x.numpy(), means, covariances))
        np.testing.assert_allclose(likelihood.pointwise(batch.x), wanted, atol=2e-3)

        draws = np.stack([likelihood.sample().numpy() for _ in range(100)]) - means
        white = np.linalg.solve(np.linalg.cholesky(covariances), draws[..., None]).reshape(-1, size)
        np.testing.assert_allclose(white.T @ white / len(white), np.eye(size), atol=0.06)

    def test_it_recovers_the_channels_power_from_fewer_components(self, tmp_path):
        model = pyrodyn.MDyNeMo(2, observation=observations.Gaussian(False), hidden_size=32)
        fit = trained(model, POWER.data, prepare=[prepare.PCA(5), POOLED])
        assert analysis.dice(POWER.state_paths, fit.state_paths(kind="power")) > 0.85
        assert analysis.dice(CORRELATION.state_paths, fit.state_paths(kind="correlation")) > 0.85
        scale = fit.parameters["scale"]
        assert list(scale.original_channel) == POWER.data.channels
        assert fit.parameters["correlation"].dims[1:] == ("original_channel", "original_channel_2")
        found, true = (
            np.log(v) - np.log(v).mean(0) for v in (scale.values, POWER.parameters["scale"].values)
        )
        errors = np.square(found[:, None] - true).mean(2)
        assert errors[linear_sum_assignment(errors)].mean() < 0.1 * true.var()

        fit._exported = fit._export(n_draws=2)
        fit.save(tmp_path / "fit.nc")
        again = pyrodyn.load(tmp_path / "fit.nc")
        assert again.score(CHANNELS[:50]).total == pytest.approx(fit.score(CHANNELS[:50]).total)

    @pytest.mark.parametrize("step", [prepare.AlignCovariances(), prepare.AmplitudeEnvelope()])
    def test_it_warns_where_no_matrix_leads_from_the_channels(self, step):
        with pytest.warns(UserWarning, match=f"not the channels, because {type(step).__name__}"):
            study = Study(pyrodyn.MDyNeMo(2), CHANNELS, [prepare.PCA(4), step])
        assert study.summary.projection is None

    def test_the_components_can_have_the_power_instead(self):
        model = pyrodyn.MDyNeMo(2, channel_space=False)
        _, guide, _ = pyrodyn.build(model, CHANNELS[:100], prepare=[prepare.PCA(4)])
        assert guide.shared.centre()["scale"].shape == (2, 4)
