"""Differentiate the solution of an optimisation problem."""

from xpdiff._base.errors import ConvergenceWarning, XpdiffError

__version__ = "0.1.0"

__all__ = ["ConvergenceWarning", "XpdiffError"]
