"""Pictures of tidy frames. Matplotlib is imported only when something is drawn."""
