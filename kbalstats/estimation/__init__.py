"""From weights and a statistic to values, influences and a covariance."""
