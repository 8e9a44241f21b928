"""What every fit, and every set of estimates, can do."""
