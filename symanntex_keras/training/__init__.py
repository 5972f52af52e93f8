"""The folds, the population and the AIC callback."""
