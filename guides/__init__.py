"""Variational families. `pyrodyn.build` and `fit(guide=...)` assemble them. Private."""
