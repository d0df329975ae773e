"""Permutation tests hold their error rate and agree with SciPy."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

from pyrodyn import analysis


def study(rng, effect=0.0, everyone=False):
    """Sixteen observations of correlated features, with a confound that follows the design."""
    group = np.arange(16) % 2
    age = rng.normal(size=16) + group
    values = rng.normal(size=(16, 8)) + rng.normal(size=(16, 1)) + 2 * (age - age.mean())[:, None]
    values[:, 3] += effect * (group | everyone)
    labels = {"group": group, "age": age, "score": group + rng.normal(size=16) / 4}
    return xr.DataArray(
        values, {k: ("recording", v) for k, v in labels.items()}, ("recording", "state")
    )


TESTS = {
    "groups": lambda v, **o: analysis.group_test(v, "group", covariates="age", **o),
    "trait": lambda v, **o: analysis.trait_test(v, "score", covariates=["age"], **o),
    "evoked": lambda v, **o: analysis.evoked_test(v, covariates="age", **o),
    "paired": lambda v, **o: analysis.paired_test(
        v - 2 * v["age"], "group", np.arange(16) // 2, **o
    ),
}


@pytest.mark.parametrize("name", TESTS)
def test_permutation_tests_hold_their_error_rate_and_find_an_effect(name):
    rng = np.random.default_rng(1)
    errors = sum(
        bool((TESTS[name](study(rng), n_permutations=199, seed=i)["p"] <= 0.05).any())
        for i in range(300)
    )
    low, high = stats.binom(300, 0.05).interval(0.999)
    assert low <= errors <= high
    assert np.flatnonzero(TESTS[name](study(rng, 8.0, name == "evoked"))["p"] < 0.01).tolist() == [
        3
    ]


def test_permutation_statistics_equal_scipy():
    values = study(np.random.default_rng(2))
    found = analysis.group_test(values, "group")
    np.testing.assert_allclose(found["t"], stats.ttest_ind(values[1::2], values[::2]).statistic)
    np.testing.assert_allclose(
        found["effect"], values[1::2].mean("recording") - values[::2].mean("recording")
    )
    exact = stats.permutation_test((values[:8, 0].values,), np.mean, permutation_type="samples")
    assert analysis.evoked_test(values[:8, :1])["p"].item() == pytest.approx(exact.pvalue)
    repeated = values.assign_coords(subject=("recording", np.arange(16) % 8))
    assert analysis.group_test(repeated, "group").attrs["n_observations"] == 8
