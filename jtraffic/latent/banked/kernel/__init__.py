"""The default model's texture in fixed-point arithmetic, as loops over lanes that compile into one function."""
