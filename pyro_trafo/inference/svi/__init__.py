"""MAP training by stochastic gradients, for models with networks."""
