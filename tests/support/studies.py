"""Helpers for reading a study."""

import warnings


def told(function, *args, **options):
    """The result, and the text of each warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return function(*args, **options), [str(w.message) for w in caught]
