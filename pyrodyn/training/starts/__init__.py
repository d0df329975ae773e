"""The algorithms that make a first guess at the states."""
