"""Agreement between runs and between halves of the data."""

import pyrodyn
from pyrodyn import HMM


def test_reproducibility_falls_with_too_many_states(truth):
    right, many = (
        pyrodyn.reproducibility(
            HMM(k), truth.data[[0, 1]], n_runs=2, n_splits=1, init=i, progress=False
        )
        for k, i in ((3, "auto"), (7, "random"))
    )
    assert (
        right["run_to_run"].min() > 0.999 and (right["split_half"] > right["between_states"]).all()
    )
    assert many["split_half"].fillna(0).min() < right["split_half"].min()
    spare = pyrodyn.reproducibility(
        HMM(5), truth.data[[0, 1]], n_runs=2, n_splits=1, progress=False
    )
    assert (spare["split_half"] > 0.9).sum() == 3 and spare["split_half"].isnull().any()
