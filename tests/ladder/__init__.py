"""Ordinary problems at users' sizes, judged against direct solves and textbook CG."""
