"""One fit from many runs."""

import numpy as np
import pytest

import pyrodyn
from pyrodyn import HMM, FitWarning, InputError, analysis
from pyrodyn.selection.consensus import _clusters, _matched, _ward
from pyrodyn.selection.trials import correlations
from tests.support.helpers import small, two_states


def test_a_consensus_is_a_fit_of_the_true_states(truth, hmm, tmp_path):
    fit = pyrodyn.consensus(HMM(3), truth.data, n_runs=2, progress=False)
    assert analysis.dice(truth.state_paths, fit.state_paths()) > 0.97
    assert fit.score().per_sample == pytest.approx(hmm.score().per_sample, abs=0.02)
    assert fit.diagnostics["consensus"]["support"] == [1, 1, 1]
    fit.save(tmp_path / "consensus.nc")
    loaded = pyrodyn.load(tmp_path / "consensus.nc")
    assert loaded.diagnostics["consensus"] == fit.diagnostics["consensus"]
    assert loaded.score(truth.data).total == pytest.approx(fit.score().total)


def test_windows_have_a_consensus():
    x, path = two_states()
    fit = pyrodyn.consensus(small("WishartMixture"), x, n_runs=2, progress=False)
    assert analysis.dice(path, fit.state_paths()) > 0.97


def test_states_of_noise_have_no_support():
    noise = np.random.default_rng(0).normal(size=(400, 6))
    with pytest.warns(FitWarning, match="Fewer than half of the runs"):
        fit = pyrodyn.consensus(HMM(3), noise, n_runs=5, progress=False)
    assert max(fit.diagnostics["consensus"]["support"]) < 0.5
    moved = analysis.relabel(fit, [2, 0, 1]).diagnostics["consensus"]["correlation"]
    assert moved == [fit.diagnostics["consensus"]["correlation"][k] for k in (2, 0, 1)]


def test_clusters_outvote_the_runs_mistakes_and_leave_out_dead_states():
    rng = np.random.default_rng(0)
    path = rng.integers(3, size=2000)
    paths = np.where(rng.random((15, 2000)) < 0.4, rng.integers(3, size=(15, 2000)), path)
    courses = np.hstack([np.eye(4)[rng.permutation(4)[own]] for own in paths])
    used = courses.any(axis=0)
    columns = np.insert(courses, 0, 1, axis=1)
    correlation = correlations(columns.T @ columns)
    np.testing.assert_allclose(correlation[used][:, used], np.corrcoef(courses[:, used].T))
    groups = _ward(correlation, used, 3)
    assert not groups[~used].any() and np.allclose(groups.sum(axis=0), 1)
    assert analysis.dice(path, paths[0]) < 0.8
    assert analysis.dice(path, _clusters(courses, groups, rng)) > 0.98
    # A run supports its own states, and nothing supports its dead one.
    np.testing.assert_allclose(_matched(correlation[:4], used)[0], used[:4])


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (small("DyNeMo"), {}, "do not sum out"),
        (HMM(2), {"guide": pyrodyn.Gibbs()}, "guide='conjugate'"),
        (HMM(2), {"init": {"mean": np.zeros((2, 3))}}, "different starts"),
        (HMM(2), {"n_runs": 1}, "n_runs"),
    ],
)
def test_what_has_no_consensus_is_refused(model, options, message):
    with pytest.raises(InputError, match=message):
        pyrodyn.consensus(model, two_states()[0], progress=False, **options)
