"""Summaries, plots and ArviZ containers. This layer takes results, not models."""
