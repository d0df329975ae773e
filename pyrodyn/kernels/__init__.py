"""Compiled loops: arrays in, arrays out, with no knowledge of torch or Pyro. Private."""
