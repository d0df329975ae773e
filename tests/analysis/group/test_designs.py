"""Families, dropouts, missing labels, many tests, many subjects, confounds and reliability."""

import tracemalloc

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import pyrodyn
from pyrodyn import analysis


def labelled(y, **labels):
    coords = {"recording": np.arange(len(y))} | {n: ("recording", v) for n, v in labels.items()}
    return xr.DataArray(y, coords, ("recording", "state"))


def share_significant(result):
    """Each entry is an independent study."""
    return float((result["p_uncorrected"] <= 0.05).mean())


@pytest.mark.parametrize("n_mixed", [1, 8, 20])
def test_mixed_families_keep_their_level_and_their_power(n_mixed):
    rng, family = np.random.default_rng(0), np.repeat(np.arange(30), 2)
    group = family % 2
    group[: 2 * n_mixed : 2] ^= 1
    noise = 0.7 * rng.normal(size=(30, 1000))[family] + 0.7 * rng.normal(size=(60, 1000))
    null, true = (
        analysis.group_test(
            labelled(noise + effect * group[:, None], group=group, family=family),
            "group",
            blocks="family",
            n_permutations=199,
        )
        for effect in (0, 1)
    )
    assert 0.02 < share_significant(null) < 0.075 and share_significant(true) > 0.75


def test_people_without_a_family_still_count():
    family = np.array(["n/a"] * 20 + [str(i // 2) for i in range(20)])
    group = np.arange(40) // 2 % 2
    values = labelled(np.random.default_rng(0).normal(size=(40, 1)), group=group, family=family)
    with pytest.warns(pyrodyn.DataWarning, match="20 recordings have no block"):
        assert analysis.group_test(values, "group", blocks="family")["n"].item() == 30


def test_dropouts_cost_a_within_subject_test_no_power():
    rng, subject = np.random.default_rng(0), np.r_[np.repeat(np.arange(12), 2), np.arange(12, 72)]
    visit = np.r_[[0, 1] * 12, [0, 1] * 30]
    noise = 5 * rng.normal(size=(72, 1000))[subject] + rng.normal(size=(84, 1000))
    null, true = (
        analysis.linear_test(
            labelled(noise + effect * visit[:, None], subject=subject, visit=visit),
            ["visit"],
            "visit",
            n_permutations=199,
        )
        for effect in (0, 1.5)
    )
    assert 0.02 < share_significant(null) < 0.075 and share_significant(true) > 0.85


def test_the_false_discovery_rate_resolves_few_effects_among_many_tests():
    y = np.random.default_rng(0).normal(size=(30, 500))
    y[1::2, :2] += 6
    p = analysis.group_test(labelled(y), ["a", "b"] * 15, correction="fdr", n_permutations=500)["p"]
    np.testing.assert_array_equal(np.flatnonzero(p < 0.02), [0, 1])
    few = analysis.paired_test(
        labelled(y[:12], subject=np.arange(12) // 2), [0, 1] * 6, correction="fdr"
    )
    assert few["p_uncorrected"].min() > 0.02  # six pairs have only 64 patterns of signs


def test_memory_is_linear_in_the_subjects_and_the_statistic_is_the_paired_one():
    def tested(count):
        y = np.random.default_rng(0).normal(size=(2 * count, 1))
        values = labelled(y, subject=np.arange(2 * count) // 2, visit=np.arange(2 * count) % 2)
        tracemalloc.start()
        found = analysis.linear_test(values, ["visit"], "visit", n_permutations=5)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert found["t"].item() == pytest.approx(stats.ttest_rel(y[1::2], y[::2]).statistic[0])
        return peak

    assert tested(3000) < 15 * tested(300)


def test_censored_statistics_do_not_depend_on_the_length():
    rng = np.random.default_rng(0)
    path = np.repeat(np.arange(40_000) % 2, rng.geometric(np.tile([1 / 10, 1 / 40], 20_000)))
    short = list(path[:600_000].reshape(-1, 500))
    classical, censored = (
        analysis.summarize(short, censored=c).mean("recording") for c in (False, True)
    )
    np.testing.assert_allclose(censored["mean_lifetime"], [10, 40], rtol=0.025)
    np.testing.assert_allclose(censored["mean_interval"], [40, 10], rtol=0.025)
    np.testing.assert_allclose(censored["switching_rate"], 1 / 50, rtol=0.025)
    assert classical["switching_rate"][1] > 1.06 / 50


def test_reliability_is_that_of_shrout_and_fleiss():
    ratings = np.array(
        [[9, 2, 5, 8], [6, 1, 3, 2], [8, 4, 6, 8], [7, 1, 2, 6], [10, 5, 6, 9], [6, 2, 4, 7]]
    )
    values = labelled(ratings.reshape(-1, 1), subject=np.arange(24) // 4, session=np.arange(24) % 4)
    values = values[np.random.default_rng(0).permutation(24)]
    for kind, expected in (
        ("agreement", [0.29, 0.019, 0.76]),
        ("consistency", [0.715, 0.342, 0.946]),
    ):
        found = analysis.reliability(values, kind=kind)
        np.testing.assert_allclose(
            [found[n].item() for n in ("icc", "lower", "upper")], expected, atol=2e-3
        )
    with pytest.raises(pyrodyn.InputError, match="two or more sessions"):
        analysis.reliability(values, np.zeros(24))


def test_reliabilitys_intervals_cover_with_missing_values():
    rng, subject = np.random.default_rng(0), np.arange(40) // 2
    y = rng.normal(size=(20, 1000))[subject] + rng.normal(size=(40, 1000))
    y[rng.random(y.shape) < 0.1] = np.nan
    found = analysis.reliability(labelled(y, subject=subject, session=np.arange(40) % 2))
    assert 0.92 < ((found["lower"] < 0.5) & (found["upper"] > 0.5)).mean() < 0.98


def test_a_prediction_loses_what_a_confound_explains_and_is_compared_with_static_connectivity():
    rng = np.random.default_rng(0)
    age, own = rng.normal(size=(2, 60))
    values = labelled(age[:, None] + 0.3 * rng.normal(size=(60, 3)), age=age, score=age + 0.5 * own)
    assert analysis.predict_trait(values, "score", n_folds=3)["score"] > 0.5
    assert analysis.predict_trait(values, "score", n_folds=3, confounds="age")["score"] < 0.1
    data = pyrodyn.read([rng.normal(size=(300, 2)) @ [[1, 0.4 * o], [0, 1]] for o in own])
    values = values.assign_coords(recording=data.names)
    found = analysis.predict_trait(values, "score", n_folds=3, confounds="age", static=data[::-1])
    assert found["static_score"] > 0.7 and found["gain"] < -3 * found["gain_se"] < 0


@pytest.mark.parametrize("dose", [[1.5, 3.0], ["low", "high"]])
def test_a_trait_that_the_confounds_fix_is_not_predicted(dose):
    site = np.arange(24) % 2
    values = labelled(np.random.default_rng(0).normal(size=(24, 2)), site=site)
    with pytest.raises(pyrodyn.InputError, match="nothing is left to predict"):
        analysis.predict_trait(values, np.array(dose)[site], confounds=["site"])
