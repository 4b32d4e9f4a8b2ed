"""Data beyond memory: Dask frames, read one partition at a time. Dask is imported once such a frame is passed."""
