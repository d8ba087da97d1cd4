"""What model families are written with: checked parameters, phase-type times and measures."""
