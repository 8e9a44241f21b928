"""From covariates to a kernel, its components and products with it. NumPy only."""
