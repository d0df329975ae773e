"""The forms that a posterior over the global sites can take."""
