"""Small problems with answers that owe nothing to xpdiff."""

import numpy as np

import xpdiff as xd
from xpdiff import solvers, terms

MODES = {
    "F": {"mode": xd.Exact(), "direction": "forward"},
    "R": {"mode": xd.Exact(), "direction": "reverse"},
    "FI": {"mode": xd.Inexact(), "direction": "forward"},
    "RI": {"mode": xd.Inexact(), "direction": "reverse"},
}

# (x − 1)²/2 + u x²/2. At u = 1, x* = 1/2 and dx*/du = −1/4.
R = terms.Distance(1.0) + terms.Ridge(xd.Param("u"))


def r_callables(**replaced):
    callables = {
        "value": lambda x, u: (x - 1) ** 2 / 2 + u * x**2 / 2,
        "grad": lambda x, u: x - 1 + u * x,
        "hvp": lambda x, u, v: (1 + u) * v,
        "mixed": lambda x, u, du: du * x,
        "mixed_transpose": lambda x, u, v: v * x,
    }
    return terms.from_derivatives(**callables | replaced)


def momentum_solver(step, momentum):
    return solvers.HeavyBall(step, momentum) if momentum else solvers.GradientDescent(step)


def relative_error(value, truth):
    return np.linalg.norm(np.ravel(value - truth)) / np.linalg.norm(np.ravel(truth))


class RidgeLogistic:
    """The paper's f₁ and f_N, in plain NumPy."""

    def __init__(self, A, labels, u):
        self.A, self.b, self.u = A, np.where(labels > 0, 1.0, -1.0), np.asarray(u, dtype=float)
        self.problem = terms.Logistic(A, labels) + terms.Ridge(xd.Param("u"))
        self.m = self.u.min()
        self.L = np.linalg.norm(A, 2) ** 2 / 4 + self.u.max()

    @classmethod
    def random(cls, seed=0, rows=30, columns=3, scalar=False):
        rng = np.random.default_rng(seed)
        A = rng.standard_normal((rows, columns))
        labels = np.arange(rows) % 2
        A[:, 0] += labels
        return cls(A, labels, rng.uniform(0.5, 3, () if scalar else columns))

    def _wrong(self, x):
        return np.exp(-np.logaddexp(0, self.b * (self.A @ x)))

    def grad(self, x):
        return -self.A.T @ (self.b * self._wrong(x)) + self.u * x

    def hessian(self, x):
        curvature = self._wrong(x) * self._wrong(-x)
        return self.A.T * curvature @ self.A + np.eye(len(x)) * self.u

    def mixed(self, x):
        return np.diag(x) if self.u.ndim else x[:, None]

    def implicit(self, x):
        return -np.linalg.solve(self.hessian(x), self.mixed(x)).reshape(x.shape + self.u.shape)

    def minimiser(self):
        x = np.zeros(self.A.shape[1])
        for _ in range(60):
            x = x - np.linalg.solve(self.hessian(x), self.grad(x))
        return x

    def jacobian(self):
        return self.implicit(self.minimiser())
