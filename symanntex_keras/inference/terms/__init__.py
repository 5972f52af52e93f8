"""A formula as a tree, with its derivatives and its prior."""
