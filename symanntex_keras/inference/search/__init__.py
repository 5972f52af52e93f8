"""The search for the form of one equation."""
