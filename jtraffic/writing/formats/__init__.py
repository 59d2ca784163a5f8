"""The writers of the formats, and their table."""
