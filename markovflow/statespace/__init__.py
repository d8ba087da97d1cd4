"""Describe a model's states and transitions, find the reachable states, and assemble the matrix."""
