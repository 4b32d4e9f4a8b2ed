"""The kinds of term in a formula: each learns from training columns, and gives a design and penalties."""

from .base import Term

__all__ = ["Term"]
