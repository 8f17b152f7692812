"""Solvers, for the problem and for its derivative."""

from xpdiff.solvers._anderson import Anderson
from xpdiff.solvers._backtracking import Backtracking
from xpdiff.solvers._gradient_descent import GradientDescent
from xpdiff.solvers._heavy_ball import HeavyBall
from xpdiff.solvers._iterate import Iterate
from xpdiff.solvers._lbfgs import LBFGS
from xpdiff.solvers._linear_systems import CG, GMRES, Direct
from xpdiff.solvers._nesterov import Nesterov
from xpdiff.solvers._newton import NewtonCG

__all__ = [
    "CG",
    "GMRES",
    "LBFGS",
    "Anderson",
    "Backtracking",
    "Direct",
    "GradientDescent",
    "HeavyBall",
    "Iterate",
    "Nesterov",
    "NewtonCG",
]
