"""The bundled capture and the ready models."""

SUFFIX = "-4"
"""Of the newest ready models, which experiments/ready_models.py makes. Earlier ones still load."""
