"""`Equations`, and how they are parsed, printed, rounded, simulated and stored."""
