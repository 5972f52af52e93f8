"""The evidence for a form, its prior, and the probabilities that follow."""
