"""Targets, losses, the optimiser loop, one fitter per family, and model choice."""
