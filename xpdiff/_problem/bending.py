"""A composite's share of a second derivative: its products, differentiated once more."""

from typing import TYPE_CHECKING

from xpdiff._core.arrays import Array, Arrays, add_by_name
from xpdiff._core.errors import InputError

if TYPE_CHECKING:
    from xpdiff._problem.composite import Composite


class Bending:
    """Σ w φ(z, y) at z = Kx, moving along the tangents (dx, du). A leading d marks a tangent."""

    def __init__(self, f: "Composite", x: Array, dx: Array, du: Arrays) -> None:
        self._f, self._x, self._dx, self._du, K = f, x, dx, du, f.K
        xp, z = f.space.xp, f.scores(x)
        self._at = at = xp, z, f.y
        if f.entries and not f.entries.is_linear:
            raise InputError(
                "A second derivative takes at most one Param in a product of operators."
            )
        self._dK = f.entries.tangent(du) if f.entries else None
        self._dz = K.apply(dx) + self._dK.apply(x) if self._dK else K.apply(dx)
        if f.moving_offset:
            self._dz = self._dz + f.moving_offset.tangent(du)
        self._moves = {role: argument.tangent(du) for role, argument in f.moving.items()}
        self._dweight = self._moves.pop("weight", 0 * f.space.zeros(()))
        f.phi._check_bends(has_moving_target="target" in self._moves)
        rules = {"target": f.phi.target_derivatives, "width": f.phi._width_derivatives}
        self._dgap = self._dz
        if f.phi._is_of_residual and "target" in self._moves:
            self._dgap = self._dz - self._moves["target"]
        self._by_role = {role: rules[role](*at) for role in self._moves}
        self._slopes = f.phi.derivatives(*at)[0]
        self._dslopes = sum(
            (self._by_role[role][1] * K.over_channels(d) for role, d in self._moves.items()),
            f.phi._curvature_times(*at, self._dz),
        )

    def _dweighted(self, z: Array, dz: Array) -> Array:
        """The tangent of w z, over the channels."""
        return self._f.K.over_channels(self._dweight) * z + self._f.weigh_channels(dz)

    def _of_weight(self, pull: Array, dpull: Array) -> Arrays:
        weight = self._f.moving.get("weight")
        return add_by_name(weight.cotangent(dpull), weight.bend(pull, self._du)) if weight else {}

    def of_products(self, v: Array) -> tuple[Array, Arrays]:
        """The tangents of H v and of Bᵀ v."""
        f, K, at, dK = self._f, self._f.K, self._at, self._dK
        p = K.apply(v)
        dp = dK.apply(v) if dK else 0 * self._dz
        curved = f.phi._curvature_times(*at, p)
        third, by_width = f.phi._bend(*at, p, self._dgap, self._moves.get("width", 0.0))
        dcurved = self._dweighted(curved, third + f.phi._curvature_times(*at, dp))
        pulls = (
            K.sum_channels(self._slopes * p),
            K.sum_channels(self._dslopes * p + self._slopes * dp),
        )
        x_bar, u_bar = K.transpose(dcurved), self._of_weight(*pulls)
        for role, (_, mixed) in self._by_role.items():
            own = f.weigh(by_width if role == "width" else -third * f.phi._is_of_residual)
            pull = own + K.sum_channels(mixed * self._dweighted(p, dp))
            u_bar = add_by_name(u_bar, f.moving[role].cotangent(pull))
        if f.moving_offset:
            u_bar = add_by_name(u_bar, f.moving_offset.cotangent(dcurved))
        if f.entries and dK:
            curved, spread = f.weigh_channels(curved), 0 * self._dz
            pairs = [
                (self._dweighted(self._slopes, self._dslopes), v + 0 * self._dx),
                (dcurved, self._x + 0 * self._dx),
                (curved + spread, self._dx),
            ]
            x_bar = x_bar + dK.transpose(curved)
            u_bar = add_by_name(u_bar, f.entries.pull(pairs))
        return x_bar, u_bar

    def of_grad_u(self) -> Arrays:
        f, K, at, moves = self._f, self._f.K, self._at, self._moves
        dlosses = sum(
            (self._by_role[role][0] * d for role, d in moves.items()),
            K.sum_channels(self._slopes * self._dz),
        )
        u_bar = self._of_weight(f.phi.loss(*at)[None, ...], dlosses)
        second = f.phi._argument_curvature(*at) if moves else {}
        for role, (first, mixed) in self._by_role.items():
            crossed = (second[min(role, other), max(role, other)] * d for other, d in moves.items())
            pull = self._dweight * first + f.weigh(sum(crossed, K.sum_channels(mixed * self._dz)))
            u_bar = add_by_name(u_bar, f.moving[role].cotangent(pull))
        if f.moving_offset:
            pull = self._dweighted(self._slopes, self._dslopes)
            u_bar = add_by_name(u_bar, f.moving_offset.cotangent(pull))
        if f.entries:
            pairs = [
                (self._dweighted(self._slopes, self._dslopes), self._x + 0 * self._dx),
                (f.weigh_channels(self._slopes) + 0 * self._dz, self._dx),
            ]
            u_bar = add_by_name(u_bar, f.entries.pull(pairs))
        return u_bar


def pull_curvature(f: "Composite", x: Array, left: Array, right: Array) -> tuple[Array, Arrays]:
    """The gradients of Σ ⟨left, w φ″ right⟩, summed over the seeds, in the scores and in u."""
    xp, u_bar = f.space.xp, Arrays()
    if f.is_quadratic and "weight" not in f.moving:
        return 0 * right[0, ...], u_bar
    at = xp, f.scores(x), f.y

    def total(by_seed: Array) -> Array:
        return xp.sum(by_seed, axis=0, keepdims=True)

    if weight := f.moving.get("weight"):
        curved = total(left * f.phi._curvature_times(*at, right))
        u_bar = weight.cotangent(f.K.sum_channels(curved))
    if f.is_quadratic:
        return 0 * right[0, ...], u_bar
    third, by_width = f.phi._bend(*at, left, right, 0.0)
    z_bar = f.weigh_channels(total(third))
    if width := f.moving.get("width"):
        u_bar = add_by_name(u_bar, width.cotangent(f.weigh(total(by_width))))
    if (target := f.moving.get("target")) and f.phi._is_of_residual:
        u_bar = add_by_name(u_bar, target.cotangent(-z_bar))
    if f.moving_offset:
        u_bar = add_by_name(u_bar, f.moving_offset.cotangent(z_bar))
    return z_bar[0, ...], u_bar
