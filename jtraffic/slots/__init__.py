"""Streams that step by time: the load in each slot of so many seconds."""
