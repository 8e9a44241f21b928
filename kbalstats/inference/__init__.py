"""From a weighting and a statistic to estimates, their tests and their bootstrap."""
