"""Weighted outcome models, as statsmodels' own results."""
