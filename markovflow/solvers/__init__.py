"""Stationary distributions with proven bounds. Nothing here knows more of a chain than its matrix."""
