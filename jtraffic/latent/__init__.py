"""Latent processes with standard normal values, which carry a model's dependence."""
