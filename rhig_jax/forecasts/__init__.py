"""Scenarios, and models that draw them."""
