"""The loop that runs any method, and checks its answer. Start at `refine.py`."""
