"""The saved file: its container, the encoding of fitted models, and the check of their formulas."""
