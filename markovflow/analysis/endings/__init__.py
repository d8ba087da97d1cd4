"""Proven results for chains that move forward to an end, and so have a triangular generator."""
