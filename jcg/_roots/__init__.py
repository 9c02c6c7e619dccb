"""Fixed points and roots."""
