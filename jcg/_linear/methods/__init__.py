"""The linear solvers: in each file a recurrence, and the function that offers it."""
