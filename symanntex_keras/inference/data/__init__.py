"""Checked runs, and what can be said of them without a model."""
