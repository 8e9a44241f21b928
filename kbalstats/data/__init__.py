"""From a table to clean columns, with every check of input."""
