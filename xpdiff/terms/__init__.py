"""The parts that objectives are built from."""

from xpdiff._problem.term import Term
from xpdiff.terms._callables import from_derivatives
from xpdiff.terms._charbonnier import Charbonnier
from xpdiff.terms._constraints import Equality, Inequality
from xpdiff.terms._equations import fixed_point as fixed_point
from xpdiff.terms._equations import root as root
from xpdiff.terms._function import from_function
from xpdiff.terms._group_l1 import GroupL1
from xpdiff.terms._linear import LinearLoss
from xpdiff.terms._losses import Huber, LeastSquares, Logistic, Poisson, SquaredHinge
from xpdiff.terms._prox import from_prox
from xpdiff.terms._quadratic import Quadratic
from xpdiff.terms._quadratic_form import QuadraticForm
from xpdiff.terms._ridge import Distance, Ridge
from xpdiff.terms._separable import L1, Box
from xpdiff.terms._sets import Ball, Simplex
from xpdiff.terms._softmax import Softmax
from xpdiff.terms._total_variation import SmoothTV

__all__ = [
    "L1",
    "Ball",
    "Box",
    "Charbonnier",
    "Distance",
    "Equality",
    "GroupL1",
    "Huber",
    "Inequality",
    "LeastSquares",
    "LinearLoss",
    "Logistic",
    "Poisson",
    "Quadratic",
    "QuadraticForm",
    "Ridge",
    "Simplex",
    "SmoothTV",
    "Softmax",
    "SquaredHinge",
    "Term",
    "from_derivatives",
    "from_function",
    "from_prox",
]
