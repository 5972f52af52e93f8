"""Constants from no starting values: many draws, improved in one batch."""
