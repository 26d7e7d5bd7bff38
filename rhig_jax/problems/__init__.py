"""Costs, feasible sets, and the problems made from them."""
