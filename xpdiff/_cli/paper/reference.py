"""The true minimiser and its Jacobian, by Newton's method. No code is shared with xpdiff."""

from typing import NamedTuple

import numpy as np

from xpdiff._core.errors import SolveError


class Reference(NamedTuple):
    x: np.ndarray
    jacobian: np.ndarray
    hessian: np.ndarray


def newton_reference(A: np.ndarray, signs: np.ndarray, u: np.ndarray) -> Reference:
    """Minimise Σ log(1 + exp(−bᵢ aᵢx)) + ½ Σ uⱼ xⱼ², for labels b = ±1 and a scalar or vector u."""
    margins = signs[:, None] * A
    ridge = np.broadcast_to(u, A.shape[1])

    def value(x: np.ndarray) -> float:
        return float(np.logaddexp(0, -margins @ x).sum() + ridge @ x**2 / 2)

    def derivatives(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        z = margins @ x
        wrong, right = np.exp(-np.logaddexp(0, z)), np.exp(-np.logaddexp(0, -z))
        return ridge * x - wrong @ margins, (A.T * (wrong * right)) @ A + np.diag(ridge)

    x = np.zeros(A.shape[1])
    # Newton doubles the correct digits, so a few steps past this test reach round-off.
    polishing_steps = 3
    for _ in range(200):
        gradient, hessian = derivatives(x)
        if not polishing_steps:
            # The gradient stays zero as u moves: H dx + diag(x) du = 0.
            mixed = np.diag(x) if np.ndim(u) else x
            return Reference(x, -np.linalg.solve(hessian, mixed), hessian)
        step = np.linalg.solve(hessian, gradient)
        if gradient @ step <= 1e-12 * value(x):
            polishing_steps -= 1
        else:
            while value(x - step) > value(x) - gradient @ step / 4:
                step /= 2
        x = x - step
    raise SolveError("Newton's method found no reference solution; try --standardise.")
