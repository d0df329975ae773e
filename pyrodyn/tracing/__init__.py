"""Run a Pyro program under the user's priors, and find out what its sites are. Private."""
