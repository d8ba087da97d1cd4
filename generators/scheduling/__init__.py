"""Finite orders that pass through a shop once. Their chains end, and have no long run."""
