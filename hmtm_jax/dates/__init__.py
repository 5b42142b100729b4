"""Paths through the regimes: their prior, and dynamic programming over any table. NumPy only."""
