"""From a model and data to a `Fit`. Private; see the names in `pyrodyn`."""
