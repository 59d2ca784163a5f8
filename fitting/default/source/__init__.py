"""Fit a model of the source behind a trace, which stores nothing of the trace's timeline."""
