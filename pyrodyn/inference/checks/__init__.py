"""Examine a program before training, and choose the fastest method that is right for it."""
