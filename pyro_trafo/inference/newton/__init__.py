"""Newton's method with bounds and sparse penalties."""
