"""The bundled capture and the ready models."""
