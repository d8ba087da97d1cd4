"""Work over many models: sweeps, approximations and their errors, and design searches."""
