"""Spectra, coherence and time-frequency power."""
