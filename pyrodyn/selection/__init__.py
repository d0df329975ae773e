"""Many fits at once, to choose among them. Private; see the names in `pyrodyn`."""
