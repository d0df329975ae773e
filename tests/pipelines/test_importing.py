"""Models from osl-dynamics, against its steps written out in NumPy."""

import itertools

import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter

import pyrodyn
from pyrodyn.cli import main
from tests.support.helpers import every_path


def standardised(x):
    return (x - x.mean(0)) / x.std(0)


def embedded(x, n_lags):
    """Channel by channel, newest first."""
    return np.column_stack(
        [x[n_lags - 1 - j : len(x) - j, c] for c in range(x.shape[1]) for j in range(n_lags)]
    )


def recording(seed, size=4, n_samples=600):
    noise = lfilter(
        [1], [1, -0.7], np.random.default_rng(seed).normal(size=(n_samples, size)), axis=0
    )
    return noise @ np.tri(size) + np.roll(noise, (1, 1), (0, 1)) + 5


@pytest.fixture(scope="module")
def arrays():
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(2, 5, 5))
    return {
        "covs": (factors @ factors.swapaxes(1, 2) / 5 + np.eye(5) / 2).astype("f4"),
        "trans_prob": np.array([[0.9, 0.1], [1e-22, 1]], "f4"),
        "initial_state_probs": np.array([0.7, 0.3]),
        "pca_components": np.linalg.qr(rng.normal(size=(12, 5)))[0],
        "template_cov": np.corrcoef(embedded(recording(9), 3).T),
    }


def test_the_prepared_arrays_are_those_of_the_best_signs_and_the_authors_steps(arrays):
    x, upper = recording(0) * [1, -1, -3, 1], np.triu_indices(12, 3)

    def agreement(signs):
        return np.corrcoef(
            np.corrcoef(embedded(x * signs, 3).T)[upper], arrays["template_cov"][upper]
        )[0, 1]

    signs = max(([1, *rest] for rest in itertools.product([1, -1], repeat=3)), key=agreement)
    expected = standardised(embedded(standardised(x * signs), 3) @ arrays["pca_components"])
    found = pyrodyn.from_osl(arrays, n_lags=3).prepared(x)[0].values[1:-1]
    assert signs == [1, -1, -1, 1]
    np.testing.assert_allclose(found * np.sign(found[0, 0] * expected[0, 0]), expected, atol=1e-9)


def test_it_decodes_scores_saves_and_is_fine_tuned(arrays, tmp_path):
    fit, x = pyrodyn.from_osl(arrays, n_lags=3, align_signs=False), recording(0, n_samples=12)
    rows = standardised(embedded(standardised(x), 3) @ arrays["pca_components"])
    table = np.transpose([stats.multivariate_normal(cov=c).logpdf(rows) for c in arrays["covs"]])
    total, marginals, *_ = every_path(
        table, arrays["initial_state_probs"], arrays["trans_prob"].astype(float)
    )
    fit.save(tmp_path / "fit.nc")
    for each in (fit, pyrodyn.load(tmp_path / "fit.nc")):
        assert each.score(x).total == pytest.approx(total)
        np.testing.assert_allclose(each.time_courses(x)[0][1:-1], marginals, atol=1e-6)
        with pytest.raises(pyrodyn.InputError, match="Pass the data"):
            each.time_courses()
    tuned = pyrodyn.fit(fit.model, recording(1), init=fit, progress=False)
    assert tuned.score(recording(2)).total > fit.score(recording(2)).total
    assert fit.channel_covariances().shape == (2, 4, 4)


def test_a_sensor_model_projects_before_it_embeds(arrays):
    first, x = np.linalg.qr(np.random.default_rng(1).normal(size=(6, 4)))[0], recording(0, 6)
    given = {"covs": arrays["covs"], "trans_prob": arrays["trans_prob"], "pca_components_1": first}
    fit = pyrodyn.from_osl(
        given | {"pca_components_2": arrays["pca_components"] * [1, 2, 3, 4, 5]}, n_lags=3
    )
    expected = standardised(
        embedded(standardised(standardised(x) @ first), 3) @ arrays["pca_components"]
    )
    np.testing.assert_allclose(fit.prepared(x)[0].values[1:-1], expected, atol=1e-9)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"trans_prob": [[0.9, 0.3], [0.1, 0.7]]}, "transposed"),
        ({"means": np.zeros((3, 5))}, "means has shape"),
        ({"covs": np.zeros((2, 5, 5))}, "positive definite"),
        ({"pca_components": np.eye(11, 5)}, "n_lags"),
        ({"cov": 1}, "covs"),
    ],
)
def test_arrays_that_do_not_belong_together_are_refused(arrays, changes, message):
    with pytest.raises(pyrodyn.InputError, match=message):
        pyrodyn.from_osl(arrays | changes, n_lags=3)


def test_the_command_applies_a_canonical_model(real_data, tmp_path):
    for i in range(2):
        np.savez(tmp_path / f"sub-{i}.npz", data=recording(i, 38, 3000), sfreq=500)
    folder, out = real_data / "canonical_hmm" / "Giles38" / "08_states", tmp_path / "out"
    assert (
        main(["apply", str(folder), str(tmp_path / "sub-*.npz"), "--out", str(out), "--quiet"]) == 0
    )
    assert "percentile" in (out / "score.csv").read_text() and not (out / "fit.nc").exists()
    assert len(list(out.glob("time_courses/*.nc"))) == 2
    assert "by osl-dynamics" in (out / "report.html").read_text("utf-8")


def test_a_report_on_an_imported_fit_is_of_the_data_given(arrays, tmp_path):
    pyrodyn.report.write(tmp_path / "page.html", pyrodyn.from_osl(arrays, n_lags=3), recording(0))
    assert "1 recordings of 4 channels" in (tmp_path / "page.html").read_text()
