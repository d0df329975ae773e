"""The general linear test equals the textbook ones, and holds its level where they do not."""

import numpy as np
import pytest
from null_designs import DESIGNS, family_wise_error, labelled
from scipy import stats

from pyrodyn import DataWarning, InputError, analysis
from tests.support.files import noise

GROUP = np.repeat(list("abc"), [6, 10, 14])
Y = noise(30, 4) * np.where(GROUP == "a", 3, 1)[:, None]


@pytest.mark.parametrize("name", DESIGNS)
def test_the_level_holds(name):
    low, high = stats.binom(120, 0.05).interval(0.999)
    assert low <= 120 * family_wise_error(name, 120, 99, seed=1) <= high


def test_two_groups_give_welchs_t_and_cohens_d_without_the_missing_values():
    y = Y[:16].copy()
    y[[0, 9], [0, 1]] = np.nan
    found = analysis.group_test(labelled(y, group=GROUP[:16]), "group")
    welch = stats.ttest_ind(y[6:], y[:6], equal_var=False, nan_policy="omit")
    student = stats.ttest_ind(y[6:, 2], y[:6, 2]).statistic
    np.testing.assert_allclose(found["t"], welch.statistic)
    assert found["effect_size"][2] == pytest.approx(student * np.sqrt(1 / 6 + 1 / 10))
    assert found["partial_r2"][2] == pytest.approx(student**2 / (student**2 + 14))
    assert found["n"].values.tolist() == [15, 15, 16, 16]
    assert (found["p"] >= found["p_uncorrected"]).all()


def test_several_groups_give_the_wald_statistic_and_contrasts_pick_two():
    values = labelled(Y, group=GROUP)
    parts = [Y[name == GROUP] for name in "abc"]
    means = np.array([part.mean(0) for part in parts])
    precisions = np.array([len(part) / part.var(0, ddof=1) for part in parts])
    wald = np.sum(precisions * (means - np.average(means, 0, precisions)) ** 2, 0) / 2
    np.testing.assert_allclose(analysis.group_test(values, "group")["F"], wald)
    found = analysis.linear_test(values, "group", {"group[c]": 1, "group[a]": -1})
    np.testing.assert_allclose(found["t"], stats.ttest_ind(parts[2], parts[0], equal_var=False)[0])
    with pytest.raises(InputError, match="sum to zero"):
        analysis.linear_test(values, "group", {"group[c]": 1})


def test_effects_within_subjects_count_each_subject_once():
    subject, task = np.divmod(np.arange(120) // 5, 2)
    y = (
        noise(120, 2)
        + 5 * noise(12, 2, seed=1)[subject]
        + task[:, None] * (subject[:, None] > 5) * [4, 0]
    )
    values = labelled(
        y, "trial", subject=subject, task=task.astype(str), group=(subject > 5).astype(str)
    )
    cells = y.reshape(12, 2, 5, 2).mean(2)
    for found in (
        analysis.linear_test(values, "task", "task"),
        analysis.paired_test(values, "task"),
    ):
        np.testing.assert_allclose(found["t"], stats.ttest_rel(cells[:, 1], cells[:, 0]).statistic)
        assert found["n"].values.tolist() == [12, 12]
    found = analysis.linear_test(values, ["group", "task", "group:task"], "group:task")
    changes = cells[:, 1] - cells[:, 0]
    np.testing.assert_allclose(found["effect"], changes[6:].mean(0) - changes[:6].mean(0))
    assert found["p"][0] < 0.01 and found["p"][1] > 0.05


def test_clusters_find_a_long_weak_effect_and_fdr_is_benjamini_hochbergs():
    y = noise(20, 60)
    y[:, 20:40] += 0.7
    values = labelled(y).rename(state="time")
    most, clusters, fdr = (
        analysis.evoked_test(values, correction=c) for c in ("max", "cluster", "fdr")
    )
    found = np.flatnonzero(clusters["p"] < 0.05)
    assert found.min() >= 19 and found.max() <= 40 and len(found) > (most["p"] < 0.05).sum()
    np.testing.assert_allclose(fdr["p"], stats.false_discovery_control(most["p_uncorrected"]))


def test_missing_labels_and_untestable_entries_are_reported():
    y = Y[:16].copy()
    y[:6, 3] = np.nan
    values = labelled(y, group=[*GROUP[:15], "n/a"])
    with pytest.warns(DataWarning) as caught:
        found = analysis.group_test(values, "group")
    assert "Left out 1 of 16" in str(caught[0].message) and "1 of 4 entries" in str(
        caught[1].message
    )
    assert np.isnan(found["p"]).values.tolist() == [False, False, False, True]


def test_a_few_repeat_visits_leave_a_trait_a_matter_of_all_subjects():
    subject = np.r_[np.arange(40), 0, 1]
    age = np.r_[np.linspace(20, 80, 40), 21, 23]
    values = labelled(0.1 * age[:, None] + noise(42, 2), subject=subject, age=age)
    found = analysis.trait_test(values, "age")
    np.testing.assert_allclose(found["effect"], np.polyfit(age, values, 1)[0])
    assert (found["p"] < 0.01).all() and found.attrs["n_observations"] == 40
