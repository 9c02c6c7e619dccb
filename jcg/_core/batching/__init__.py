"""Loops, and how they and whole solves run under `jax.vmap`."""
