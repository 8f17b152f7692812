"""Constraints and sums of non-smooth terms: an interior path finds the face, and rounds judge."""
