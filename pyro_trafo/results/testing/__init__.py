"""Tests of a fit's terms, and its variance components."""
