"""From weights and outcomes to estimates and their variances."""
