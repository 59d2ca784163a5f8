"""One family per file, all behind the protocol in base.py."""
