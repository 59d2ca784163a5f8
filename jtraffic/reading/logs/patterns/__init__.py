"""Logs that are a pattern over lines: the known ones, and those that a user describes with `--log-format`."""
