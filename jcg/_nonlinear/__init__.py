"""Nonlinear CG: the loop, the β rules, the line searches and the restarts."""
