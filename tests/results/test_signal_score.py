"""The signal score, against closed forms, enumeration and simulated truth."""

import numpy as np
import pytest
from scipy import signal, stats

import pyrodyn
from pyrodyn import HMM, FitWarning, InputError, dynamics, observations, prepare
from pyrodyn.results.scoring.signal.model import signal_model
from tests.support.helpers import every_path, quick, small

ZERO = observations.Gaussian(learn_mean=False)
EMBED = [prepare.TimeDelayEmbed(5), prepare.PCA(6)]
MIXING = np.array([[1, 0.5], [-0.3, 2]])
RHYTHMS = np.array([[1.3, -0.8], [-0.5, -0.6]])


def stationary(n_samples, seed, mixing=MIXING):
    noise = np.random.default_rng(seed).normal(size=(n_samples, 2))
    return signal.lfilter([1], [1, *-RHYTHMS[0]], noise, axis=0) @ mixing


def switching(n_samples, seed):
    """Two rhythms of equal input that take turns, and the density of each sample given its state."""
    noise = np.random.default_rng(seed).normal(size=(n_samples, 2))
    x = noise.copy()
    for t in range(2, n_samples):
        x[t] += RHYTHMS[t // 80 % 2] @ x[[t - 1, t - 2]]
    return x @ MIXING, stats.norm.logpdf(noise).sum(1) - np.linalg.slogdet(MIXING)[1]


TRAIN, (TEST, KNOWING) = switching(2400, 0)[0], switching(800, 1)


@pytest.fixture(scope="module")
def fit():
    return quick(HMM(2, ZERO), TRAIN, prepare=EMBED)


def test_one_state_is_the_least_squares_autoregression():
    train, test = stationary(3000, 0), stationary(500, 1)
    found = quick(HMM(1), train, prepare=EMBED).score(test, scale="signal")
    order = len(test) - found.n_samples

    def past(x):
        lagged = [x[order - lag : len(x) - lag] for lag in range(1, order + 1)]
        return np.column_stack([np.ones(len(x) - order), *lagged])

    weights = np.linalg.lstsq(past(train), train[order:])[0]
    noise = stats.multivariate_normal(cov=np.cov((train[order:] - past(train) @ weights).T))
    pointwise = found.pointwise[0].values
    assert order >= 2 and np.isnan(pointwise[:order]).all()
    wanted = noise.logpdf(test[order:] - past(test) @ weights)
    # The fit's regression leaves out the first few training samples, which higher orders needed.
    np.testing.assert_allclose(pointwise[order:], wanted, atol=0.05)
    assert found.total == pytest.approx(wanted.sum(), abs=0.5)


def test_the_states_are_summed_out_under_the_fits_own_chain(fit):
    model = signal_model(fit._fitted, fit._record)
    own = model.autoregression
    piece = TEST[70 : 70 + own.order + 10]
    z = (piece - own.centre) @ own.projection
    lags = [z[own.order - lag : len(z) - lag] for lag in (*range(1, own.order + 1), 0)]
    rows = np.column_stack([np.ones(10), *lags])
    root = np.linalg.cholesky(own.group)
    rows[:, -2:] = np.linalg.solve(root, rows.T).T[:, -2:]
    volume = np.linalg.slogdet(own.projection)[1] - np.log(root.diagonal()[-2:]).sum()
    table = volume + np.column_stack(
        [
            stats.norm.logpdf(model.state_rows(rows) @ each.T).sum(1)
            + np.linalg.slogdet(each[:, -2:])[1]
            for each in model.states.whiteners
        ]
    )
    wanted = every_path(
        table, fit.parameters["initial"].values, fit.parameters["transition"].values
    )
    assert fit.score(piece, scale="signal").total == pytest.approx(wanted[0])


def test_true_states_come_close_to_the_density_that_knows_them_and_do_not_pass_it(fit):
    found = fit.score(TEST, scale="signal")
    assert -0.25 < found.per_sample - KNOWING[-found.n_samples :].mean() < 0
    assert found.scale == "signal" and found.units["log_likelihood"].sum() == found.total


def test_a_samples_density_depends_on_its_past_alone():
    """Also where the autoregression adapts to a new person."""
    people = [
        TRAIN[i::1][:1200] @ np.diag(gains) for i, gains in enumerate([(1, 3), (3, 1), (2, 2)])
    ]
    adapting = quick(HMM(2, ZERO), people, prepare=EMBED)
    other = np.vstack([TEST[:500], 3 * TEST[500:]])
    one, two = (adapting.score(x, scale="signal") for x in (TEST, other))
    assert "adapted to each recording" in one.method
    np.testing.assert_allclose(one.pointwise[0][:500], two.pointwise[0][:500])


def test_shifted_and_rescaled_data_change_the_score_by_the_jacobian(fit):
    moved = quick(HMM(2, ZERO), 1e-6 * (TRAIN + 50), prepare=EMBED)
    found = moved.score(1e-6 * (TEST + 50), scale="signal").per_sample
    assert found + 2 * np.log(1e-6) == pytest.approx(
        fit.score(TEST, scale="signal").per_sample, abs=1e-3
    )


def test_gaps_unequal_lengths_and_order_keep_each_samples_place(fit):
    gapped = TEST.copy()
    gapped[400:420] = np.nan
    both = fit.score([TEST[:400], TEST[420:], TEST[:2]], scale="signal")
    found = fit.score(gapped, scale="signal")
    assert found.total == pytest.approx(both.total) and np.isnan(found.pointwise[0][400:421]).all()
    assert fit.score([TEST[420:], TEST[:400]], scale="signal").total == pytest.approx(both.total)


@pytest.mark.parametrize(
    "model",
    [
        small("DyNeMo", observation=ZERO),
        small("DyNeSte", observation=ZERO),
        small("WishartMixture"),
        pyrodyn.MDyNeMo(2, observation=ZERO, hidden_size=32),
        HMM(2, ZERO, dynamics=dynamics.SemiMarkov(32)),
    ],
    ids=lambda model: type(model).__name__,
)
def test_every_model_gains_on_states_and_shares_the_baseline(model, fit):
    other = quick(model, TRAIN, prepare=[prepare.TimeDelayEmbed(3), prepare.PCA(6)], n_epochs=3)
    table = pyrodyn.compare({"hmm": fit, "other": other}, TEST, n_particles=16)
    assert table.attrs["scale"] == "signal" and "signal scale" in str(table)
    assert (table["log_bayes_factor"] > 4 * table["log_bayes_factor_se"]).all()
    assert np.ptp(table["log_likelihood"] - table["log_bayes_factor"]) < 1e-6


@pytest.mark.parametrize("spread", [0, 0.5])
def test_a_sweep_finds_one_state_in_stationary_data_where_the_prepared_scale_finds_more(spread):
    rng = np.random.default_rng(2)
    data = [
        stationary(n, n, MIXING + spread * rng.normal(size=(2, 2))) for n in (700, 900, 1100, 800)
    ]
    options = dict(n_states=[3], n_folds=2, prepare=EMBED, n_epochs=10, progress=False)
    found = pyrodyn.sweep(HMM(2, ZERO), data, **options)
    assert (found.scale, found.simplest) == ("signal", {"n_states": 1})
    if not spread:
        with pytest.warns(FitWarning, match="autocorrelated"):
            misled = pyrodyn.sweep(HMM(2, ZERO), data, scale="prepared", **options)
        assert misled.simplest == {"n_states": 3}


def test_a_sweep_finds_two_states_and_varies_the_preparation():
    options = dict(n_states=[2, 3], n_components=[1, 6], n_epochs=10, progress=False)
    found = pyrodyn.sweep(HMM(2, ZERO), TRAIN, test=TEST, prepare=EMBED, **options)
    assert found.simplest == {"n_states": 2, "n_components": 6}
    assert (found.table.loc[1, "log_bayes_factor"] == 0).all()
    with pytest.raises(InputError, match="one prepare.TimeDelayEmbed"):
        pyrodyn.sweep(HMM(2), TRAIN, n_lags=[3, 5])


def test_a_narrow_filter_gets_a_noise_floor_and_no_gain():
    steps = [prepare.Bandpass(8, 12), *EMBED]
    train, test = (pyrodyn.read(stationary(2000, seed), 100) for seed in (0, 1))
    table = pyrodyn.compare({"three": quick(HMM(3, ZERO), train, prepare=steps, n_epochs=10)}, test)
    row = table.loc["three"]
    assert "noise floor of -30 dB" in row["method"]
    assert row["log_bayes_factor"] <= 2 * row["log_bayes_factor_se"]


def test_a_saved_fit_keeps_its_signal_score(fit, tmp_path):
    fit._exported = fit._export(n_draws=2)
    fit.save(tmp_path / "fit.nc")
    again = pyrodyn.load(tmp_path / "fit.nc")
    assert again.score(TEST, scale="signal") == fit.score(TEST, scale="signal")


def test_what_has_no_signal_score_is_refused_or_warned_of(fit, request):
    counts = np.random.default_rng(0).poisson(3, (200, 2))
    with pytest.raises(InputError, match="continuous samples"):
        quick(HMM(2, observations.Poisson()), counts).score(scale="signal")
    with pytest.raises(InputError, match="Too few samples"):
        fit.score(TEST[:2], scale="signal")
    folder = request.config.rootpath / "tests" / "fixtures" / "format-3"
    old, x = (
        pyrodyn.load(folder / "HMM.nc"),
        pyrodyn.read(np.load(folder / "expected.npz")["x"], 100),
    )
    with pytest.raises(InputError, match="saved or imported without"):
        old.score(x, scale="signal")
    with pytest.warns(FitWarning, match="overlap.*saved or imported without"):
        assert pyrodyn.compare({"old": old}, x).attrs["scale"] == "prepared"
