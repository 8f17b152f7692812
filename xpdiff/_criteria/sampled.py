"""H⁻¹ through random draws from N(0, H⁻¹), for problems too large to factorise."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np

from xpdiff._core import policy
from xpdiff._core.arrays import Array, to_host
from xpdiff._core.errors import InputError, SolveError
from xpdiff._core.lazy import lazy
from xpdiff._criteria.model import Model
from xpdiff._criteria.posterior import Diagonals, Volume
from xpdiff._linalg.inverse import Inverse
from xpdiff._linalg.jacobian import Jacobian, Section, Sum
from xpdiff._linalg.lanczos import log_determinants
from xpdiff._linalg.operator import Support
from xpdiff._problem.composite import CompositePoint


class _Solver:
    """For many right-hand sides, on the free coordinates."""

    def __init__(self, hessian: Jacobian, free: Array | None) -> None:
        space, shape = hessian.domain.space, hessian.domain.shape
        self._support = None if free is None else Support(space, free.reshape(shape))
        self.hessian = Section(hessian, self._support) if self._support else hessian
        self._inverse = Inverse(self.hessian.domain)

    def __call__(self, rhs: Array) -> Array:
        support, space = self._support, self.hessian.domain.space
        if not (space.norm(part := support.take(rhs) if support else rhs) > 0):
            return 0 * rhs
        solved = self._inverse.solve(self.hessian, part, space.eps**policy.DRAW_POWER)
        if solved.gave_up or self._inverse.defect:
            raise SolveError("The Hessian is too ill-conditioned to probe. Use a larger penalty.")
        return support.embed(solved.w) if support else solved.w


class Sampled:
    """Each draw solves H ξ = Σ Kᵀ √W z, over all terms, for white noise z."""

    blur = 0.0

    def __init__(
        self, model: Model, point: CompositePoint, free: Array | None, probes: int, seed: int
    ) -> None:
        # A block of channels needs some more draws in each group than it has rows.
        probes = max(probes, 2 * policy.PROBE_GROUPS * (sum(model.loss.K.channels) + 2))
        self._model, self._curvature, space = model, point.curvature, model.space
        self._random, self._probes = np.random.default_rng(seed), probes
        self._solve = _Solver(model.objective.at(point.x).jacobian, free)
        K, self._D = model.loss.K, model.curvature(point)
        self._noise = self._signs(K.channels + K.rows)
        self._prior_pull = space.zeros((probes, *point.x.shape))
        self._prior_noise = [self._signs(part.K.rows) for _, part in model.penalties]
        for (c, part), z in zip(model.penalties, self._prior_noise, strict=True):
            noise = space.xp.sqrt(c * part.weights) * z
            self._prior_pull = self._prior_pull + part.K.transpose(noise)
        pull = model.factor**0.5 * K.transpose(point.curvature.root_times(self._noise))
        self._draws, self._span = self._solve(pull + self._prior_pull), slice(None)
        self._whole = self

    def _signs(self, shape: tuple[int, ...]) -> Array:
        bits = self._random.integers(2, size=(self._probes, *shape), dtype=np.int8)
        return self._model.space.asarray(2 * bits - 1)

    def groups(self) -> Iterator["Sampled"]:
        """Independent estimates, each from an equal share of the draws."""
        size = self._probes // policy.PROBE_GROUPS
        for first in range(0, size * policy.PROBE_GROUPS, size):
            group = copy.copy(self)
            for name in ("variances", "_residuals"):
                vars(group).pop(name, None)
            group._span = slice(first, first + size)
            yield group

    def _scores(self, draws: Array) -> Array:
        return self._model.by_channel(self._model.loss.K.apply(draws))

    def _products(self, left: Array, right: Array) -> Diagonals:
        """For M = the mean of left rightᵀ."""
        xp, a, b = self._model.space.xp, self._scores(left), self._scores(right)
        blocks = _outer_sums(xp, a, b) / left.shape[0]
        parts = self._model.moving_penalties
        rows = [xp.mean(f.K.apply(left) * f.K.apply(right), axis=0) for _, f in parts]
        return Diagonals(xp.moveaxis(blocks + blocks.mT, 0, -1) / 2, rows)

    @lazy
    def _residuals(self) -> tuple[Array, Array, Array]:
        """R with R Rᵀ = D, the draws' scores s, and what those leave of the noise: z − Rᵀ s.

        The last has the variance 1 − leverage, which it shows even when that is tiny.
        """
        model, xp = self._model, self._model.space.xp
        R = model.factor**0.5 * model.by_channel(self._curvature.root_times(model.units))
        s, z = self._scores(self._draws[self._span, ...]), self._noise[self._span, ...]
        return R, s, model.by_channel(z) - xp.sum(R * s[:, None, ...], axis=2)

    @lazy
    def variances(self) -> Array:
        space, xp, (R, s, left) = self._model.space, self._model.space.xp, self._residuals
        eye = space.eye(self._model.channels)
        if not self._model.loss.K.channels:
            own, spare = xp.mean(s * s, axis=0), xp.mean(left * left, axis=0)
            return eye[..., None] * own / (xp.sum(self._D, axis=0) * own + spare)
        # Woodbury's formula for h (I − D h)⁻¹, with the inverse of a Wishart matrix unbiased.
        count, (R, D) = s.shape[0], (xp.moveaxis(each, -1, 0) for each in (R, self._D))
        own, spare = (_outer_sums(xp, each, each) for each in (s, left))
        half = R @ own / count
        wide = own / count + (count - eye.shape[0] - 1) * half.mT @ xp.linalg.solve(spare, half)
        return xp.moveaxis(xp.linalg.solve(eye + wide @ D, wide), 0, -1)

    def pull_variances(self, h_bar: Array) -> Diagonals:
        model, space, xp = self._model, self._model.space, self._model.space.xp
        (R, s, left), draws, K = self._residuals, self._draws[self._span, ...], model.loss.K
        if K.channels:
            weighted = xp.sum(h_bar * s[:, None, ...], axis=-2)
            return self._products(-self._solve(K.transpose(weighted)), draws)
        # With the noise held fixed, errors cancel between the parts of the gradient.
        eye, root = space.eye(model.channels)[..., None], xp.sum(R, axis=0)
        own, spare = xp.mean(s * s, axis=0), xp.mean(left * left, axis=0)
        share = xp.sum(eye * h_bar, axis=0) / (root * root * own + spare) ** 2
        s_bar = 2 * share * (spare * s + own * root * left)
        adjoint = self._solve(K.transpose(model.like_scores(s_bar)))
        D_bar = share * own * (xp.mean(left * s, axis=0) * _inverse(xp, root) - own)
        D_bar = D_bar + _pull_weights(xp, self._scores(adjoint), left + root * s, root, s)
        W_bars = [
            _pull_weights(
                xp, f.K.apply(adjoint), z[self._span, ...], xp.sqrt(c * f.weights), f.K.apply(draws)
            )
            for (c, f), z in zip(model.penalties, self._prior_noise, strict=True)
            if "weight" in f.moving
        ]
        return Diagonals(eye * D_bar, W_bars)

    @lazy
    def _prior(self) -> tuple[Array, Array, int]:
        """Draws from the prior, each one's estimate of log det H − log det₊ P, and P's nullity."""
        model, domain, space = self._model, self._model.objective.domain, self._model.space
        if (diagonal := model.diagonal_penalty) is not None:
            weights = to_host(model.like_x(diagonal))
            is_loose = weights == 0
            draws = self._prior_pull / space.asarray(np.where(is_loose, 1, weights))
            log_prior = np.log(weights[~is_loose], dtype=float).sum()
            nullity = int(is_loose.sum())
        else:
            if not sum(part.penalty_floor for _, part in model.penalties) > 0:
                raise InputError(
                    "At this size, Evidence cannot find the rank of Quadratic. Add a small Ridge."
                )
            prior = Sum(domain, [(c, f.at(domain.zeros()).jacobian) for c, f in model.penalties])
            is_penalised = to_host(prior.diagonal()) > 0
            solve = _Solver(prior, is_penalised)
            draws, nullity = solve(self._prior_pull), int((~is_penalised).sum())
            log_prior = log_determinants(solve.hessian, self._signs(solve.hessian.domain.shape))
        log_whole = log_determinants(self._solve.hessian, self._signs(domain.shape))
        return draws, log_whole - log_prior, nullity

    def volume(self) -> Volume:
        prior, log_ratios, nullity = self._whole._prior
        prior, draws = prior[self._span, ...], self._draws[self._span, ...]
        # The two kinds of draw share their noise, so most of it cancels.
        penalties = self._products(draws - prior, draws + prior).penalties
        gradient = Diagonals(self._products(draws, draws).data, penalties)
        return Volume(float(log_ratios[self._span].mean()), gradient, nullity)


def _outer_sums(xp: Any, a: Array, b: Array) -> Array:
    """Σ a bᵀ over the draws, as (samples, channels, channels)."""
    return xp.permute_dims(a, (2, 1, 0)) @ xp.permute_dims(b, (2, 0, 1))


def _inverse(xp: Any, root: Array) -> Array:
    return 1 / xp.where(root > 0, root, xp.full_like(root, xp.inf))


def _pull_weights(xp: Any, adjoint: Array, noise: Array, root: Array, scores: Array) -> Array:
    """The cotangent of the weights root², through both sides of the draws' equation."""
    # At a weight of zero, the noise's part is replaced by its mean.
    by_noise = xp.where(root > 0, noise * _inverse(xp, root), scores)
    return xp.mean(adjoint * (by_noise / 2 - scores), axis=0)
