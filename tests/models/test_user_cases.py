"""What goes wrong with real data, for every model."""

import random
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

import pyrodyn
from pyrodyn import DataWarning, FitWarning, InputError, analysis, prepare, read
from pyrodyn.distributions import Wishart
from pyrodyn.inference import restarts
from tests.support.helpers import KINDS, RECURRENT, quick, small, trained, two_states

pytestmark = pytest.mark.parametrize("kind", KINDS)
X, PATH = two_states()
ZERO_MEAN = pyrodyn.observations.Gaussian(learn_mean=False)


def is_finite(fit):
    arrays = [
        *fit.parameters.values(),
        fit.covariances,
        *(c[c["segment"] >= 0] for c in fit.time_courses()),
    ]
    return np.isfinite(fit.elbo) and all(np.isfinite(array).all() for array in arrays)


def test_every_sample_of_unequal_and_odd_lengths_is_used(kind):
    fit = quick(kind, [X[:197], X[200:207], X[300:301], X[301:]])
    assert [int(c.notnull().all("state").sum()) for c in fit.time_courses()] == [197, 7, 1, 299]
    assert fit.diagnostics["n_samples"] == 504 and is_finite(fit)


def test_gaps_keep_their_place_and_so_does_an_impulse(kind):
    x = X.copy()
    x[100:120, 1], x[333] = np.nan, 40
    steps = [
        prepare.Bandpass(None, 30),
        prepare.Resample(200),
        prepare.TimeDelayEmbed(5),
        prepare.PCA(3),
    ]
    fit = quick(kind, read(x, 100), prepare=steps)
    assert np.flatnonzero(fit.state_paths()[0] < 0).tolist() == [0, *range(99, 121), 599]
    assert np.array_equal(fit.time_courses()[0].isnull().any("state"), fit.state_paths()[0] < 0)
    assert (fit.prepared()[0] ** 2).sum("channel").argmax("time") == 333


def test_each_epoch_is_its_own_segment(kind):
    epochs = two_states(40 * 61)[0].reshape(40, 61, 3)
    fit = quick(kind, epochs, prepare=[prepare.TimeDelayEmbed(3)])
    courses = fit.time_courses()[0]
    assert (
        courses["segment"].max() == 39
        and analysis.visits(fit.state_paths())["lifetime"].max() <= 59
    )
    np.testing.assert_allclose(
        fit.time_courses(epochs[7])[0], courses[courses["epoch"] == 7], atol=1e-5
    )


@pytest.mark.parametrize("steps", [[], [prepare.Standardize()]])
def test_tesla_gives_the_states_of_unit_scale(kind, steps):
    unit, tesla = (
        quick(kind, (X * scale).astype(np.float32), prepare=steps) for scale in (1, 1e-13)
    )
    assert analysis.dice(unit.state_paths(), tesla.state_paths()) > 0.99
    assert tesla.elbo == pytest.approx(unit.elbo - (0 if steps else X.size * np.log(1e-13)), abs=10)


def test_a_low_rank_is_named_with_its_remedy(kind):
    x = X.astype(np.float32)
    x = (x - x.mean(1, keepdims=True)).astype(float)
    with pytest.raises(InputError, match=r"rank 2.*PCA\(2\)"):
        quick(kind, x)
    assert is_finite(quick(kind, x, prepare=[prepare.PCA(2)]))


def test_flat_channels_are_named_and_flat_stretches_are_gaps(kind):
    for fill, problem in ((7.0, "is flat"), (np.nan, "has no values")):
        with pytest.raises(InputError, match=f"recording-0: channel 2 {problem}"):
            quick(kind, [np.where([0, 0, 1], fill, X)])
        with pytest.warns(DataWarning, match="recording-1: channel 2 is flat or has no values"):
            assert is_finite(quick(kind, [X, np.where([0, 0, 1], fill, X)]))
    with pytest.warns(DataWarning, match="flat in every channel from 6.00 s to 6.80 s"):
        fit = quick(kind, read(np.vstack([X, np.zeros((80, 3))]), 100))
    assert np.flatnonzero(fit.state_paths()[0] < 0).tolist() == list(range(600, 680))


def test_a_spike_is_located_and_survived(kind):
    x = X.copy()
    x[250, 1] = 1000
    with pytest.warns(DataWarning, match="recording-0 has a spike.*channel 1 at 2.50 s"):
        assert is_finite(quick(kind, read(x, 100)))


def test_dead_states_are_listed_and_have_no_statistics(kind):
    data = read(X[:120], 100)
    assert is_finite(quick(small(kind, 20), data))
    sizes = (
        torch.eye(3).double() * torch.tensor([1, 1, 1e8])[:, None, None]
    )  # no sample suits state 2
    model = small(
        kind, 3, observation=ZERO_MEAN, priors={"precision": Wishart(5, 5 * sizes.inverse())}
    )
    with pytest.warns(FitWarning, match="No sample is in state 2"):
        fit = quick(
            model,
            data,
            init={"precision": sizes * torch.tensor([0.1, 0.3, 1])[:, None, None]},
            learning_rate=1e-3,
        )
    assert fit.diagnostics["dead_states"] == [2] and is_finite(fit)
    np.testing.assert_allclose(1e8 * fit.covariances[2], np.eye(3), atol=0.05)
    assert analysis.summarize(fit.state_paths())["mean_lifetime"][0, 2].isnull()
    for spectra in (analysis.multitaper, analysis.regression_spectra):
        assert spectra(data, fit.time_courses())["psd"][0, 2].isnull().all()


def test_exact_zeros_among_the_probabilities(kind):
    zeros = {"HMM": {"transition": [[0.99, 0.01], [0, 1]]}, "WishartMixture": {"weights": [1, 0]}}
    fit = quick(small(kind, priors=zeros.get(kind)), X)
    if kind in RECURRENT:  # they have no such site; their network can still rule a state out
        fit.model.network.bias.data[1] = -1e4
    assert is_finite(fit) and np.isfinite(fit.score(X[:60]).total)
    assert kind != "HMM" or np.all(np.diff(fit.state_paths()[0]) >= 0)


def test_a_restart_that_diverges_is_dropped(kind, monkeypatch):
    real, made = restarts.Job.trainer, []

    def trainer(self, rng):
        made.append(real(self, rng))
        if len(made) == 1:
            made[0].step = lambda *_: {"elbo": np.nan}
        return made[-1]

    monkeypatch.setattr(restarts.Job, "trainer", trainer)
    with pytest.warns(FitWarning, match="Restart 1 diverged and was dropped"):
        fit = quick(kind, X, n_restarts=2)
    assert is_finite(fit) and np.isnan(fit.diagnostics["restart_elbos"][0])


def test_people_who_each_stay_in_one_state(kind):
    noise = np.random.default_rng(0).normal(size=(4, 150, 4))
    with pytest.warns(FitWarning, match="stay in one state.*fewer dimensions"):
        quick(kind, [x * np.roll([30, 30, 1, 1], 2 * i) for i, x in enumerate(noise)])


def test_many_regions_and_few_volumes(kind):
    data = list(np.random.default_rng(0).normal(size=(5, 60, 243)))
    with pytest.warns(
        FitWarning, match=r"Each state has 29\d\d\d parameters against about 150 samples"
    ):
        quick(kind, data, n_epochs=1, init="random")


def test_amplitudes_that_differ_between_people(kind):
    with pytest.warns(DataWarning, match="1000 times the amplitude.*Standardize"):
        quick(kind, [X, 1000 * X])


def test_channel_by_time(kind):
    with (
        pytest.warns(DataWarning, match="transpose=True"),
        pytest.raises(InputError, match="transpose=True"),
    ):
        quick(kind, X.T)


def test_channels_align_by_name_and_differences_are_named(kind):
    frame = pd.DataFrame(X, columns=["a", "b", "c"])
    fit = quick(kind, read([frame, frame[["c", "a", "b"]]], 100))
    for other in (fit.time_courses()[1], fit.time_courses(frame[["b", "c", "a"]])[0]):
        np.testing.assert_allclose(other, fit.time_courses()[0], atol=1e-5)
    with pytest.raises(InputError, match="lacks c and adds d"):
        fit.score(frame.rename(columns={"c": "d"}))
    with pytest.raises(InputError, match="50 Hz but the training data is sampled at 100 Hz"):
        fit.score(read(frame, 50))


def test_the_same_seed_gives_the_same_fit_and_leaves_global_state_alone(kind):
    def state():
        return (
            torch.get_rng_state().tolist(),
            np.random.get_state()[1].tolist(),
            np.random.get_state()[2],
            random.getstate(),
        )

    before = state()
    first = quick(kind, X, seed=5, init="random", n_epochs=2)
    drawn, score = first.sample(20), first.score(X[:30])
    assert state() == before
    torch.rand(3)
    second, other = (quick(kind, X, seed=seed, init="random", n_epochs=2) for seed in (5, 6))
    assert second.parameters.identical(first.parameters) and other.elbo != first.elbo
    assert second.sample(20).identical(drawn) and second.score(X[:30]) == score


def test_static_data_do_not_favour_more_states(kind):
    train, test = np.random.default_rng(0).normal(size=(2, 1000, 3))
    table = pyrodyn.compare({k: quick(small(kind, k), train, n_epochs=15) for k in (1, 3)}, test)
    assert table.loc[1, "tied"]


def test_signs_that_differ_between_people_are_aligned(kind):
    rng = np.random.default_rng(0)
    mixing = np.eye(4) + 0.6
    data = [two_states(400, 4, seed)[0] @ mixing * rng.choice([-1, 1], 4) for seed in range(4)]
    fit = trained(kind, data, prepare=[prepare.AlignSigns()])
    assert analysis.dice([PATH[:400]] * 4, fit.state_paths()) > 0.85
    np.testing.assert_allclose(
        fit.prepared(data[0] * [1, 1, 1, -1])[0].cumprod("channel")[:, -1],
        fit.prepared()[0].prod("channel"),
    )


@settings(max_examples=25)
@example(seed=0, shape=(150, 3), exponent=0, form="normal", standardize=False)
@example(seed=0, shape=(40, 2), exponent=-15, form="binary", standardize=True)
@given(
    seed=st.integers(0, 1000),
    shape=st.tuples(st.sampled_from([1, 2, 5, 40, 150]), st.integers(1, 4)),
    exponent=st.sampled_from([-300, -40, -15, 0, 0, 15, 40, 300]),
    form=st.sampled_from(["normal", "cauchy", "binary", "offset", "uneven", "ramp"]),
    standardize=st.booleans(),
)
def test_any_finite_input_gives_finite_results_or_an_input_error(
    kind, seed, shape, exponent, form, standardize
):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=shape)
    forms = {
        "cauchy": x / rng.normal(size=shape) ** 3,
        "binary": x > 1,
        "offset": x + 1e7,
        "ramp": x.cumsum(0) ** 3,
    }
    forms["uneven"] = x * 1e-8 ** np.arange(shape[1])
    with warnings.catch_warnings(action="ignore"):
        x = np.nan_to_num(forms.get(form, x) * 10.0**exponent)
    try:
        fit = quick(kind, x, prepare=[prepare.Standardize()] * standardize, n_epochs=2)
    except InputError:
        # Only data that are too short, degenerate or of an extreme scale may be refused.
        is_ordinary = shape[0] >= 40 and abs(exponent) <= 15 and form in ("normal", "binary")
        if is_ordinary:
            raise
        return
    assert is_finite(fit) and np.isfinite(fit.score(n_particles=4).total)
