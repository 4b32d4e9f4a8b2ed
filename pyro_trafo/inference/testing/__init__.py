"""Test statistics and their null distributions."""
