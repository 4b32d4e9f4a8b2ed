"""Choosing the weights of quadratic penalties."""
