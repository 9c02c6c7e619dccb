"""What the methods that keep directions have in common."""
