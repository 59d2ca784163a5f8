"""Learn the objects, addresses, sessions and flows of a trace."""
