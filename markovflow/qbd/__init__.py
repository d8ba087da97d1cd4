"""Quasi-birth-death chains, whose level has no upper limit. docs/matrix_geometric.md gives the method and the proof."""
