"""What every solver shares: vectors, operators, batching, derivatives, failure."""
