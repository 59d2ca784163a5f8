"""Fit earlier parts of a trace, and see whether later parts needed what their models predicted."""
