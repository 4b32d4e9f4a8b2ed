"""The bases of smooth terms, one to a file. `registry.py` gives them their names in a formula."""
