"""Matrices and functions, brought to one form."""
