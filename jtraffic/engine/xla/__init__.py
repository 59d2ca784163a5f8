"""Ways round XLA's habits: what it fuses, how it compiles, and where it takes memory."""
