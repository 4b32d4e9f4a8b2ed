"""The gradient and Hessian of the log-likelihood, and the linear algebra that uses them."""
