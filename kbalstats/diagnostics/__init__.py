"""How alike the weighted groups are, as tables and as warnings."""
