"""The bases a(y) of the transformation function."""
