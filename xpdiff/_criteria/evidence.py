"""The marginal likelihood, by Laplace's method."""

import math

from xpdiff._core.arrays import Array, Arrays, add_by_name
from xpdiff._core.errors import InputError, SolveError
from xpdiff._criteria.criterion import Criterion, Score
from xpdiff._criteria.model import Model
from xpdiff._criteria.posterior import Posterior
from xpdiff._problem.composite import CompositePoint
from xpdiff._problem.phi import Square


class Evidence(Criterion):
    """An outer loss: the negative log marginal likelihood by Laplace's method, or REML.

    The penalties are a normal prior, which is flat wherever they are. For least squares, the
    weights are relative precisions, and the variance of the noise is set to its best value.
    """

    def _check(self, model: Model) -> None:
        super()._check(model)
        if model.objective.prox:
            raise InputError(
                f"Evidence needs a normal prior, so it cannot take {model.objective.prox.label}. "
                "Use LeaveOneOut."
            )
        parts = [part for _, part in model.moving_penalties]
        parts += [model.loss] * (_is_normal(model) and "weight" in model.loss.moving)
        if any(not bool(model.space.xp.all(part.weights > 0)) for part in parts):
            raise InputError("Evidence has no derivative in a weight that is zero.")
        if "target" in model.loss.moving and not _is_normal(model):
            raise InputError("Evidence has a derivative in y only for least squares.")

    def _score(self, model: Model, point: CompositePoint, D: Array, posterior: Posterior) -> Score:
        log_ratio, (D_bar, W_bars), nullity = posterior.volume()
        if model.gauge:
            log_ratio, nullity = log_ratio - math.log(model.gauge), nullity - 1
        x_bar, u_bar = model.pull_hessian(point.x, D_bar / 2, [each / 2 for each in W_bars])
        whole = model.objective.at(point.x)
        fit, slope, direct = (_normal if _is_normal(model) else _general)(
            model, whole.value(), nullity
        )
        if model.objective.varies:
            direct = add_by_name(direct, {name: slope * a for name, a in whole.grad_u().items()})
        return Score(
            fit + log_ratio / 2, x_bar + slope * whole.residual, add_by_name(u_bar, direct)
        )


def _is_normal(model: Model) -> bool:
    return isinstance(model.loss.phi, Square)


def _general(model: Model, f: Array, nullity: int) -> tuple[Array, float, Arrays]:
    """The part that is not a determinant, its slope in f, and its own gradient in u."""
    loss, fit, direct = model.loss, f - nullity / 2 * math.log(2 * math.pi), Arrays()
    if (constants := loss.phi._log_normaliser(model.space, loss.y)) is not None:
        constants = model.factor * constants + model.space.zeros(loss.K.rows)
        fit = fit + model.space.xp.sum(loss.weigh(constants))
        if weight := loss.moving.get("weight"):
            direct = weight.cotangent(constants[None, ...])
    return fit, 1.0, direct


def _normal(model: Model, f: Array, nullity: int) -> tuple[Array, float, Arrays]:
    """The same, at the variance 2 f / (rows − nullity)."""
    xp, loss = model.space.xp, model.loss
    weights = model.factor * loss.weights + model.space.zeros(loss.K.rows)
    freedom = int(xp.sum(xp.astype(weights > 0, xp.int32))) - nullity
    if not (freedom > 0 and float(f) > 0):
        raise SolveError("The fit is perfect at no cost, so Evidence cannot estimate the noise.")
    precisions = xp.sum(xp.log(xp.where(weights > 0, weights, xp.ones_like(weights))))
    fit = freedom / 2 * (1 + xp.log(4 * math.pi * f / freedom)) - precisions / 2
    weight = loss.moving.get("weight")
    direct = weight.cotangent(-model.factor / 2 / weights[None, ...]) if weight else {}
    return fit, freedom / 2 / float(f), direct
