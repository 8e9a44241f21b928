"""From components and a target to weights. NumPy only."""
