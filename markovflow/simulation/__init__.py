"""Estimates with confidence intervals, for what no finite chain holds."""
