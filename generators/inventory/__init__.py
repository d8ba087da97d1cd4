"""Stocks of spare parts and of finished goods."""
