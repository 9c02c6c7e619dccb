"""What can be known of a function or an array while it is traced."""
