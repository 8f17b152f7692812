"""The outer loop: minimises a loss on the solution over u."""
