"""Many models as one pytree, for `jax.vmap`."""
