"""Look at columns for signs that they are not what they are taken for."""
