"""Handing a model to others: what its file reveals, and how to reveal less."""
