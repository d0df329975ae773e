"""Linear maps between people and shared states: their prior, their density and their updates."""
