"""Sessions that arrive, keep their traits and walk through states: visitors, conversations and flows."""
