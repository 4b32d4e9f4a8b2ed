"""Newton's method, SVI and posteriors. This layer knows tensors, not frames."""
