"""The default model's latent process: a bank of poles sets the totals of each block, and a texture fills it."""
