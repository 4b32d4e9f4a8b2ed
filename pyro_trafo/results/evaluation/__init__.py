"""How well a fit describes observed responses: likelihoods, scores and residuals."""
