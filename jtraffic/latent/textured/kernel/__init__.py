"""The texture in fixed-point arithmetic, which released model files have frozen."""
