"""The basis of a formula model, chosen from the options and the training responses."""
