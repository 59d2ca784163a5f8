"""Noise, blocks, batching and sharding: the only code that knows about speed and devices."""
