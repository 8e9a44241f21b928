"""Summaries, exported tables and plots."""
