"""Partial differential equations: the same search and score, on regressions in the weak form."""
