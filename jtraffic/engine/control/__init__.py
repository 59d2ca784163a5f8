"""Loops, branches and recurrences that work under every JAX transformation."""
