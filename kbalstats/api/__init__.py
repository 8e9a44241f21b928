"""The entry points. Each builds a problem, and holds no numerics."""
