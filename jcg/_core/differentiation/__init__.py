"""The one way in which a solve is given its derivative."""
