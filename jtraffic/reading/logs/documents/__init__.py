"""Logs that are one JSON document with nested records."""
