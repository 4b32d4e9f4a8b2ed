"""From a formula and a frame to terms and tensors: parsing, responses and checks of the input."""
