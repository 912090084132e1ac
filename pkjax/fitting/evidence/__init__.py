"""The marginal likelihood, by sequential Monte Carlo over the rows."""
