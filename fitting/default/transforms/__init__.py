"""Structure that is removed from a trace before the fit, and restored on the model after it."""
