"""Maps from a standard normal value to a channel's values."""
