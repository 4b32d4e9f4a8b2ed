"""A fit as one immutable value, and all that is computed from it: predictions, scores, tests and summaries."""
