"""One file for each plot. Matplotlib is imported only when something is drawn."""
