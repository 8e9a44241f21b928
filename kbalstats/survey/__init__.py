"""A sample weighted to a population: `kpop`."""
