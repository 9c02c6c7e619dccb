"""A quadratic within bounds."""
