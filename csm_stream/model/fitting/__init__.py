"""The samplers and the posterior."""
