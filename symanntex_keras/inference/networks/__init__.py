"""Terms from trained networks."""
