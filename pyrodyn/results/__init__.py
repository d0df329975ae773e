"""A fit, and what is computed from it, for any model. Private; see the names in `pyrodyn`."""
