"""The user's pytrees as packed vectors, and arithmetic on those."""
