"""Tests and prediction across recordings."""
