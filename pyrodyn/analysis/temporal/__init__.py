"""Statistics of time courses and state paths."""
