"""Splits and folds keep the training data apart from the test data."""

import numpy as np
import pytest

import pyrodyn
from pyrodyn import prepare, read
from tests.support.files import noise
from tests.support.helpers import quick, two_states

NOISE = np.random.default_rng(0).normal(size=(2, 400, 3))


@pytest.mark.parametrize("subjects", [[0, 0, 1, 1, 2, 2], [0, 1, 2], [0, 0, 1, 2, 3, 4, 5]])
def test_folds_never_put_a_subject_on_both_sides(subjects):
    data = read(list(noise(len(subjects), 50, 2)), labels={"subject": subjects})
    tested = []
    for train, test in data.folds(5):
        assert not set(train.labels["subject"]) & set(test.labels["subject"])
        tested += test.names
    assert sorted(tested) == data.names


def test_a_split_keeps_a_subjects_recordings_together():
    data = read([NOISE[0] + i for i in range(12)], labels={"subject": [*"abcdef"] * 2})
    for train, test in [data.split(0.3), *data.folds(3)]:
        assert not set(train.labels["subject"]) & set(test.labels["subject"])


def test_a_split_by_blocks_standardises_from_the_training_blocks():
    x = two_states(2000)[0] + np.linspace(0, 9, 2000)[:, None]
    train, test = pyrodyn.read(x).split(test=0.2, seed=1)
    held = ~np.isnan(test[0].values[:, 0])
    assert held.sum() == 400 and np.array_equal(held, np.isnan(train[0].values[:, 0]))
    fit = quick("HMM", train, prepare=[prepare.Standardize()])
    np.testing.assert_allclose(
        fit.prepared(test)[0][held], (x[held] - x[~held].mean(0)) / x[~held].std(0)
    )


def test_splits_and_folds_keep_subjects_together():
    data = pyrodyn.read(
        [two_states(50, seed=i)[0] for i in range(6)], labels={"subject": list("aabbcc")}
    )
    folds = data.folds(3, by="subject")
    assert sorted(name for _, test in folds for name in test.names) == data.names
    assert all(
        not set(train.labels["subject"]) & set(test.labels["subject"]) for train, test in folds
    )
