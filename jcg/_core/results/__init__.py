"""When a solver stops, and what it then says."""
