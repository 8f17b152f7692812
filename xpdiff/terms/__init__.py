"""The parts that objectives are built from."""

from xpdiff.terms._callables import from_derivatives
from xpdiff.terms._linear import LinearLoss
from xpdiff.terms._losses import Huber, LeastSquares, Logistic, Poisson, SquaredHinge
from xpdiff.terms._ridge import Distance, Ridge
from xpdiff.terms._term import Term

__all__ = [
    "Distance",
    "Huber",
    "LeastSquares",
    "LinearLoss",
    "Logistic",
    "Poisson",
    "Ridge",
    "SquaredHinge",
    "Term",
    "from_derivatives",
]
