"""Chains whose visits have explicit durations."""

import numpy as np

_GROWTH = 1.4  # of a bin's last age over the one before


def age_bins(n_ages: int) -> np.ndarray:
    """The bin of each age of a visit, from 1 up. Bins widen with age, and the last age has its own."""
    count = 2 + int(np.log(n_ages) / np.log(_GROWTH))
    first_ages = np.unique(np.round(np.geomspace(1, n_ages, count)))
    return np.searchsorted(first_ages, np.arange(1, n_ages + 1), side="right") - 1
