"""Decode, score and simulate a model's latent states. The public names are in `pyrodyn.core`."""
