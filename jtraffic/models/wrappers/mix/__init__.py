"""Independent sources of events, merged in order of time."""
