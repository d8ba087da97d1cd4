"""Mechanisms that several families share. Not public."""
