"""Gradient descent on regret."""
