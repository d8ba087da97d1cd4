"""What is computed from a chain beyond its stationary distribution."""
