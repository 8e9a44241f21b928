"""A treatment that units adopt over time: `kpanel`."""
