"""One system, fitted to the measurements by multiple shooting."""
