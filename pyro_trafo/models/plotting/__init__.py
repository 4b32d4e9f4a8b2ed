"""The data behind each plot, which `reports.plots` then draws."""

from .dispatch import plot, plot_cross_validation

__all__ = ["plot", "plot_cross_validation"]
