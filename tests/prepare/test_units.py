"""What is learnt for a subject does not depend on how long each of their recordings lasted."""

import numpy as np
import pytest

import pyrodyn
from pyrodyn import prepare


def conditions(repeats):
    """One person's two conditions, of which the first is repeated end to end."""
    rng = np.random.default_rng(0)
    loud, quiet = rng.normal(2, 3, (2000, 3)), rng.normal(0, 1, (2000, 3)) @ np.tri(3)
    return pyrodyn.read([np.tile(loud, (repeats, 1)), quiet], labels={"subject": ["a", "a"]})


@pytest.mark.parametrize(
    "step", [prepare.AlignCovariances(), prepare.Standardize(by="subject")], ids=repr
)
def test_a_longer_condition_changes_nothing(step):
    once, longer = (prepare.apply([step], conditions(repeats))[1] for repeats in (1, 5))
    np.testing.assert_allclose(longer, once, atol=1e-9)


def test_standardising_by_subject_keeps_the_differences_between_conditions():
    data = conditions(1)
    both = np.concatenate([recording.values for recording in data])
    found = prepare.apply([prepare.Standardize(by="subject")], data)
    np.testing.assert_allclose(np.concatenate(found), (both - both.mean(0)) / both.std(0))
    centred = prepare.apply([prepare.Standardize(by="subject", centre_each=True)], data)
    np.testing.assert_allclose([own.mean("time") for own in centred], 0, atol=1e-12)
    ratio = data[0].values.std(0) / data[1].values.std(0)
    np.testing.assert_allclose(centred[0].std("time") / centred[1].std("time"), ratio)
    np.testing.assert_allclose(np.concatenate(centred).std(0), 1)
