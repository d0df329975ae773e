"""The density of each sample under each state."""
