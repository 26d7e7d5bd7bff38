"""The best path for known parameters: the hindsight optimum, and every planning window."""
