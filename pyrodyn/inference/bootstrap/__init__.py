"""The weighted likelihood bootstrap: refits to randomly reweighted people or blocks of time."""
