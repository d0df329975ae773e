"""Saving and loading fits, and exporting them to ArviZ."""
