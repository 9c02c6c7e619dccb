"""Affine sets, and the projections onto them."""
