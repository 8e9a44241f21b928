"""A treatment that is an amount: `kdose`."""
