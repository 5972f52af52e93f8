"""The estimator: observations, proposals, search, refit and verdict."""
