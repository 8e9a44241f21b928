"""From covariates and outcomes to predictions that are made out of sample."""
