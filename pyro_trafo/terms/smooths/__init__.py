"""Smooth terms and their spline bases."""
