"""The linear solvers: one file a method, all on one preconditioned CG step."""
