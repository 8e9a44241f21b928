"""The effect of a treatment with two or more arms: `kbal` and `from_weights`."""
