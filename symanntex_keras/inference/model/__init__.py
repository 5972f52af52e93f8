"""A whole system of equations, and its table of constants."""
