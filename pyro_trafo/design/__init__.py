"""A model as tensors: the rows, the coefficient vector's layout, and the way from both to a distribution."""
