"""Agreement between runs and between halves of the data."""

import pyrodyn
from pyrodyn import HMM


def test_reproducibility_falls_with_too_many_states(truth):
    options = {"n_runs": 2, "n_splits": 1, "progress": False}
    right, many = (pyrodyn.reproducibility(HMM(k), truth.data[[0, 1]], **options) for k in (3, 5))
    assert right["run_to_run"].min() > 0.999
    assert (right["split_half"] > right["between_states"]).all()
    assert many["split_half"].fillna(0).min() < right["split_half"].min()
    # The three true states are still found in both halves, and a spare state is not.
    assert (many["split_half"] > 0.9).sum() == 3 and many["split_half"].isnull().any()
