"""The objects that users hold: thin faces on a fit, and the training that makes one."""
