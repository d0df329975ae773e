"""Gibbs sampling for dynamics that treat the states as slots, of which the data fill some."""
