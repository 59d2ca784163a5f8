"""The default fit, and its choice of structure."""
