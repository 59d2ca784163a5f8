"""Weeks of a dated series → its calendar, and a model of what varies round it."""
