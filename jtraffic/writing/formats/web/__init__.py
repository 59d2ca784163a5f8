"""The formats of HTTP requests."""
