"""What the solvers of many systems at once have in common."""
