"""The calls whose version 1 files are frozen in `files/version1-digests.json`.

A change to a case orphans its entry there. The numbers are exact, and need no random stream.
"""

from dataclasses import dataclass
from functools import partial

import autograd.numpy as anp
import dask.array as da
import numpy as np
import pandas as pd
import scipy.sparse
from distributed import Client
from scipy.sparse.linalg import aslinearoperator

import xpdiff as xd
from xpdiff import Param
from xpdiff.dask import Sharded
from xpdiff.solvers import GradientDescent, HeavyBall, Nesterov
from xpdiff.terms import (
    L1,
    Box,
    Distance,
    GroupL1,
    Huber,
    LeastSquares,
    LinearLoss,
    Logistic,
    Poisson,
    Quadratic,
    Ridge,
    SmoothTV,
    Softmax,
    SquaredHinge,
    from_derivatives,
    from_function,
)

K = np.arange(12)
A = ((np.arange(36) ** 2 + 3 * np.arange(36)) % 11 - 5).reshape(12, 3) / 4
Y, COUNTS, WEIGHTS = A @ [1, -2, 0.5] + (K * 5 % 7 - 3) / 2, K * 7 % 4, (1 + K % 3) / 2
BITS, GRADES = K * 7 % 5 % 2, K * K % 5 % 3 + (K == 7)
WORDS, LETTERS = np.array(["no", "sí"])[BITS], np.array(["c", "a", "b"])[GRADES]
T, D = np.array([1.0, -2.0, 3.0]), np.diff(np.eye(3), axis=0)
U, V = Param("u"), Param("v")
RIDGE = Ridge(U)


class LogCosh(LinearLoss):
    def loss(self, xp, z, y):
        return xp.log(xp.cosh(z - y))

    def derivatives(self, xp, z, y):
        return xp.tanh(z - y), lambda: xp.cosh(z - y) ** -2


@dataclass
class Settings:
    rate: float = 0.5
    unset: object = None


class Furnished(LogCosh):
    """Has attributes of every sort, some set before those of its base."""

    def __init__(self, A, y, scale):
        self.zeta, self._alpha, self.__hidden = scale, 3, "text"
        super().__init__(A, y, intercept=True)
        self.on, self.off, self.nothing, self.empty, self.zero = True, False, None, (), 0
        self.table, self.pair, self.items, self.no_items = np.arange(4.0), (1, 2.5), [1, "a"], []
        self.mapping, self.link, self.settings = {"a": 1}, np.tanh, Settings()
        self.double, self.whole = np.float64(2), np.int64(2)


class MyLogistic(Logistic):
    pass


class MyHuber(Huber):
    def __init__(self, A, y, note):
        super().__init__(A, y, delta=0.5)
        self.note = note


class MyRidge(Ridge):
    pass


def function(scale=1.0):
    return from_function(lambda x, u: anp.sum((x - scale * T) ** 2 + u * x**2) / 2)


def derivatives():
    return from_derivatives(
        grad=lambda x, u: x - T + u * x,
        hvp=lambda x, u, v: v + u * v,
        mixed_transpose=lambda x, u, v: np.sum(v * x),
    )


def frame(data=A):
    return pd.DataFrame(data, columns=["height", "width", "depth"])


def local_cluster():
    options = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    return Client(
        processes=False, n_workers=1, protocol="tcp://", host="127.0.0.1", scheduler_kwargs=options
    )


def sharded(loss, y, weights=None, **options):
    return Sharded(loss, da.from_array(A, chunks=(4, -1)), y, weights, **options)


def call(problem, u=1.0, **run):
    return {"problem": problem, "u": u} | run


def _losses():
    targets = dict.fromkeys([LeastSquares, Huber, LogCosh], Y) | {Poisson: COUNTS, Softmax: GRADES}
    targets |= dict.fromkeys([Logistic, SquaredHinge, MyLogistic], BITS)
    for loss, y in targets.items():
        for option, arguments in {
            "": {},
            " weights": {"weights": WEIGHTS},
            " intercept": {"intercept": True},
        }.items():
            yield loss.__name__ + option, call(loss(A, y, **arguments) + RIDGE)
        yield f"{loss.__name__} Param weights", call(loss(A, y, U) + Ridge(1), WEIGHTS)
    for loss in (LeastSquares, Huber, Poisson):
        yield f"{loss.__name__} Param target", call(loss(A, U) + Ridge(1), 1.0 * COUNTS)
    for loss in (Logistic, SquaredHinge, Softmax):
        for kind, labels in {
            "text": WORDS,
            "list of text": WORDS.tolist(),
            "signs": 2 * BITS - 1,
            "booleans": BITS == 1,
            "floats": 1.0 * BITS,
            "series": pd.Series(WORDS),
            "one class": np.ones(12, int),
        }.items():
            if (loss, kind) != (Softmax, "one class"):
                yield f"{loss.__name__} {kind}", call(loss(A, labels) + RIDGE)
    for kind, matrix in {
        "list": A.tolist(),
        "integers": (4 * A).astype(np.int32),
        "booleans": A > 0,
        "float32": A.astype(np.float32),
        "column order": np.asfortranarray(A),
        "CSR": scipy.sparse.csr_array(A),
        "CSC matrix": scipy.sparse.csc_matrix(A),
        "COO": scipy.sparse.coo_array(A),
        "operator": aslinearoperator(A),
        "frame": frame(),
    }.items():
        yield f"data as {kind}", call(LeastSquares(matrix, Y) + RIDGE)


def _terms():
    fit, single, pair = LeastSquares(A, Y), partial(np.asarray, dtype=np.float32), np.ones(2)
    a, b, c = Distance(T), Huber(A, Y), Quadratic(D)
    return {
        "Huber delta": call(Huber(A, Y, WEIGHTS, delta=0.25, intercept=True) + RIDGE),
        "Softmax classes": call(Softmax(A, GRADES, classes=[0, 1, 2, 5]) + RIDGE),
        "Softmax text classes": call(Softmax(A, LETTERS, classes=["d", "a"]) + RIDGE),
        "one weight": call(LeastSquares(A, Y, 2) + RIDGE),
        "series target": call(LeastSquares(frame(), pd.Series(Y)) + RIDGE),
        "all float32": call(LeastSquares(single(A), single(Y)) + RIDGE, single(T**2)),
        "Logistic float32": call(Logistic(single(A), BITS) + RIDGE),
        "Softmax float32": call(Softmax(single(A), GRADES) + RIDGE),
        "own attributes": call(Furnished(A, Y, 2.0) + RIDGE),
        "subclass of Huber": call(MyHuber(A, Y, "mine") + RIDGE),
        "subclass of Ridge": call(fit + MyRidge(U)),
        "Distance": call(a + RIDGE),
        "Distance list": call(Distance([1, 2]) + RIDGE),
        "Distance number": call(Distance(1.0) + RIDGE),
        "Distance Param": call(Distance(U) + Ridge(1.5), T),
        "Ridge a feature": call(fit + RIDGE, T**2),
        "Ridge array": call(Distance(U) + Ridge(T**2), T),
        "Ridge groups": call(fit + Ridge(U, groups=[0, 1, 0]), pair),
        "Ridge text groups": call(fit + Ridge(U, groups=["b", "a", "b"]), pair),
        "Ridge bounded Param": call(fit + Ridge(Param("u", lower=0.5, upper=2))),
        "Quadratic": call(a + c + RIDGE),
        "Quadratic Param": call(a + Quadratic(D, U), pair),
        "Quadratic sparse": call(a + Quadratic(scipy.sparse.csr_array(D), U)),
        "Quadratic operator": call(a + Quadratic(aslinearoperator(D), U)),
        "SmoothTV": call(a + SmoothTV(U, 0.5)),
        "SmoothTV image": call(Distance(A[:3]) + SmoothTV(U, 0.5)),
        "SmoothTV fixed": call(a + SmoothTV(0.25, 1) + RIDGE),
        "L1": call(fit + L1(U)),
        "L1 array": call(fit + L1(T**2) + RIDGE),
        "GroupL1 groups": call(fit + GroupL1(U, [0, 1, 0]), pair),
        "GroupL1 rows": call(Softmax(A, GRADES) + GroupL1(U), 0.25),
        "Box": call(fit + Box(-0.125, 0.125) + RIDGE),
        "Box lower": call(fit + Box(0) + RIDGE),
        "Box upper Param": call(fit + Box(upper=U), 0.125),
        "Box arrays": call(fit + Box([0, -np.inf, 0], [np.inf, 1, 1]) + RIDGE),
        "from_function": call(function(), x0=np.zeros(3)),
        "from_function in a sum": call(fit + 2 * function()),
        "from_derivatives": call(derivatives(), x0=np.zeros(3)),
        "from_derivatives in a sum": call(derivatives() + fit),
        "left-nested sum": call(a + b + c + RIDGE),
        "right-nested sum": call(a + (b + (c + RIDGE))),
        "balanced sum": call((a + b) + (c + RIDGE)),
        "builtin sum": call(sum([RIDGE, a, a, b])),
        "long sum": call(sum([a] * 30) + RIDGE),
        "multiple": call(2 * a + RIDGE),
        "multiple of a sum": call((a + RIDGE) * 0.5 + b),
        "multiple of a multiple": call(3 * (a / 4) + RIDGE),
        "multiples of 0 and 1": call(0 * b + 1 * a + RIDGE),
        "u by name": call(Distance(V) + RIDGE, {"v": T, "u": 2}),
        "u by name, wrt": call(Distance(V) + RIDGE, {"v": T, "u": 2}, wrt="u"),
        "x0 array": call(a + RIDGE, x0=T),
        "x0 number": call(a + RIDGE, x0=1),
    }


def _solvers():
    problem = LeastSquares(A, Y) + RIDGE
    preconditioners = {
        "auto": "auto",
        "diagonal": np.array([0.5, 0.25, 1]),
        "list": [0.5, 0.25, 1],
        "matrix": (np.eye(3) + 0.25) / 2,
        "function": lambda v: v / 2,
    }
    for solver in (GradientDescent, HeavyBall, Nesterov):
        fixed = (1 / 64,) if solver is GradientDescent else (1 / 64, 0.5)
        made = {"open": solver(), "fixed": solver(*fixed)}
        if solver is not GradientDescent:
            made |= {"step": solver(1 / 64), "momentum": solver(momentum=0.5)}
            made |= {"no momentum": solver(1 / 64, 0)}
        made |= {name: solver(*fixed, preconditioner=m) for name, m in preconditioners.items()}
        made["open, auto"] = solver(preconditioner="auto")
        for name, each in made.items():
            yield f"{solver.__name__} {name}", call(problem, solver=each)


def _tunings():
    train, valid, spare = (LeastSquares(A[k::3], Y[k::3]) for k in range(3))
    tune, both = partial(call, outer=valid), {"v": 2.0, "u": T**2}
    problem, two = train + RIDGE, train + RIDGE + Quadratic(D, V)
    folds = [problem, valid + RIDGE]
    bounded = LeastSquares(A[::3], Y[::3], Param("w", upper=1)) + Ridge(1)
    single = LeastSquares(A.astype(np.float32), Y.astype(np.float32))
    return {
        "plain": tune(problem),
        "a feature": tune(problem, T**2),
        "one fold in a list": tune([problem], outer=[valid]),
        "folds": tune(folds, outer=[valid, train]),
        "holdout": tune(problem, holdout=spare),
        "folds with holdouts": tune(folds, outer=[valid, train], holdout=[spare, spare]),
        "two parameters": tune(two, both),
        "wrt": tune(two, both, wrt="v"),
        "wrt in another order": tune(two, both, wrt=["u", "v"]),
        "shrink": tune(problem, T**2, shrink=2),
        "x0": tune(problem, x0=T),
        "upper bound": tune(train + Ridge(Param("u", upper=4))),
        "both bounds": tune(train + Ridge(Param("u", lower=0.5, upper=4))),
        "sample weights": tune(bounded, np.full(4, 0.5)),
        "any sign": tune(Distance(U) + Ridge(1), T),
        "slash in a name": tune(train + Ridge(Param("a/b%")), {"a/b%": 1.0}),
        "lasso": tune(train + L1(U), 0.25),
        "outer with a parameter": tune(problem, outer=valid + 0.5 * RIDGE),
        "classifier": tune(Logistic(A, WORDS, intercept=True) + RIDGE, outer=Logistic(-A, WORDS)),
        "float32": tune(single + RIDGE, outer=Distance(T.astype(np.float32))),
        "operator": tune(LeastSquares(aslinearoperator(A), Y) + RIDGE),
        "function": tune(function(), x0=np.zeros(3)),
    }


TAPES = dict(_losses()) | _terms() | dict(_solvers())
# These need a cluster before they can be built.
SHARDED = {
    "Sharded": lambda: call(sharded(LeastSquares, Y) + RIDGE),
    "Sharded options": lambda: call(sharded(Huber, Y, WEIGHTS, delta=0.5, intercept=True) + RIDGE),
    "Sharded text labels": lambda: call(sharded(Logistic, WORDS) + RIDGE),
    "Sharded Softmax": lambda: call(sharded(Softmax, LETTERS) + RIDGE),
    "Sharded own loss": lambda: call(sharded(LogCosh, Y) + RIDGE),
}
HISTORIES = _tunings()

# The calls behind the whole files `files/rich-version*`.
RICH_TAPE = call(
    Logistic(scipy.sparse.csr_array(A), WORDS, WEIGHTS, intercept=True)
    + 0.5 * Ridge(U, groups=[0, 1, 0])
    + Quadratic(aslinearoperator(D), V),
    {"u": np.array([1.0, 2.0]), "v": 0.5},
    solver=HeavyBall(),
    steps=25,
)
RICH_HISTORY = HISTORIES["folds with holdouts"] | {"u": T**2, "shrink": 0.5, "patience": 50}


def differentiate(case, tape, **changes):
    """The case's derivative as one flat array."""
    arguments = {"solver": GradientDescent(1 / 64), "steps": 2} | case | changes
    value = xd.vjp(r=lambda x: x + 1, mode=xd.Exact(tape=tape), **arguments).value
    parts = [value[name] for name in sorted(value)] if isinstance(value, dict) else [value]
    return np.concat([np.ravel(part) for part in parts])
