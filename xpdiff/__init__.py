"""Differentiate the solution of an optimisation problem."""

from xpdiff import operators, solvers, tapes, terms
from xpdiff._api.backends import to_backend
from xpdiff._api.check import check_problem
from xpdiff._api.functions import hypergradient, hyperhessian, jacobian, jvp, solve, vjp
from xpdiff._api.results import Derivative, Solution
from xpdiff._core.errors import (
    ConvergenceWarning,
    InfeasibleError,
    InputError,
    InputTypeError,
    MissingExtraError,
    SolveError,
    TapeError,
    UnboundedError,
    XpdiffError,
)
from xpdiff._core.inputs import Batch
from xpdiff._criteria.evidence import Evidence
from xpdiff._criteria.leave_one_out import LeaveOneOut
from xpdiff._problem.param import Param
from xpdiff._sweeps.job import Exact, Inexact
from xpdiff._tuning.tune import Tuned, tune
from xpdiff.terms import fixed_point, root

__version__ = "0.1.0"

__all__ = [
    "Batch",
    "ConvergenceWarning",
    "Derivative",
    "Evidence",
    "Exact",
    "Inexact",
    "InfeasibleError",
    "InputError",
    "InputTypeError",
    "LeaveOneOut",
    "MissingExtraError",
    "Param",
    "Solution",
    "SolveError",
    "TapeError",
    "Tuned",
    "UnboundedError",
    "XpdiffError",
    "check_problem",
    "fixed_point",
    "hypergradient",
    "hyperhessian",
    "jacobian",
    "jvp",
    "operators",
    "root",
    "solve",
    "solvers",
    "tapes",
    "terms",
    "to_backend",
    "tune",
    "vjp",
]
