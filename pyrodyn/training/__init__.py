"""Each kind of model's default starts and schedules. The public names are in `pyrodyn.core`."""
