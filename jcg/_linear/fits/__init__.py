"""Least-squares problems, by normal equations that are never formed."""
