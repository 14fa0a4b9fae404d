"""Trains sprite-mini, the bundled demo model."""
