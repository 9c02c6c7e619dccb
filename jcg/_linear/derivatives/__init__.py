"""Derivatives of a linear solve, and the checks on them."""
