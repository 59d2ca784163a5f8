"""Who asks for what: the objects, addresses, sessions and flows that are laid over a model's events."""
