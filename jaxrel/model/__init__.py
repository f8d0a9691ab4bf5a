"""The problem, and the one layer that evaluates and counts its limit state."""
