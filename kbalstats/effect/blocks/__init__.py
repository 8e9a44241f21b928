"""Fit `kbal` to random blocks of a large table on Dask, and pool the blocks."""
