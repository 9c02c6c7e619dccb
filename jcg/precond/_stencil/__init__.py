"""Multigrid for a function on a grid, set up from its products alone."""
