"""The log likelihood of held-out data."""
