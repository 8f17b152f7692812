"""Equations and objectives, and the terms that are bound to make them."""
