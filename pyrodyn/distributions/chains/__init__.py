"""Hidden Markov and semi-Markov chains."""
