"""A linear map with its own transpose and its own derivative, on JAX's public operations alone."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from xpdiff._core.arrays import Array, Shape
from xpdiff._core.optional import require
from xpdiff._core.trees import Packing

jax, jnp = (require(module, "jax", "xpdiff.jax") for module in ("jax", "jax.numpy"))

# Each first says whether the transpose is meant, and takes the point before the seeds.
Product = Callable[[bool, Any, list[Array]], list[Array]]
# It gets the point's tangents too, and gives None for a derivative of zero.
Bend = Callable[[bool, Any, Any, list[Array]], list[Array] | None]


def linear(
    product: Product,
    point: Any,
    seeds: list[Array],
    shapes: Sequence[Shape],
    vary: Callable[[Any], Any],
    bend: Bend | None = None,
) -> list[Array]:
    """J · seeds, in arrays of `shapes`, for the J at `point`. With no `bend`, J is a constant.

    `custom_linear_solve` takes both directions of a square map, so the vectors are padded to one
    length. It differentiates the map only through its inverse, of which it needs just the tangent.
    So the map is (a, b, c) ↦ (J a + c, a, 0), and its transpose (a, b, c) ↦ (Jᵀ a + b, 0, a): each
    leaves its seed in a place of its own, from where −`bend` returns in the place that it adds.
    """
    sides = [[each.shape for each in seeds], list(shapes)]
    packings = [Packing(None, {str(k): s for k, s in enumerate(side)}) for side in sides]
    length = max(packing.size for packing in packings)

    def packed(parts: list[Array]) -> Array:
        flat = jnp.concatenate([part.ravel() for part in parts])
        return vary(jnp.pad(flat, (0, length - math.prod(flat.shape))))

    def split(vector: Array, is_result: bool) -> list[Array]:
        return [*packings[is_result].split(jnp, vector).values()]

    def forward(_: Any, given: Any) -> Any:
        a, _, c = given
        return jnp.stack([packed(product(False, point, split(a, False))) + c, a, jnp.zeros_like(a)])

    def reverse(_: Any, given: Any) -> Any:
        a, b, _ = given
        return jnp.stack([packed(product(True, point, split(a, True))) + b, jnp.zeros_like(a), a])

    def tangent(primals: Any, tangents: Any) -> Any:
        (point, (a, b, c)), moves = primals, tangents[0]
        zeros = jnp.zeros_like(a)
        found = [
            bend and bend(is_transposed, point, moves, split(seed, is_transposed))
            for is_transposed, seed in ((True, c), (False, b))
        ]
        return primals[1], jnp.stack([zeros, *(-packed(each) if each else zeros for each in found)])

    inverse = jax.custom_jvp(lambda point, vectors: vectors)
    inverse.defjvp(tangent, symbolic_zeros=True)
    start = jnp.pad(packed(seeds)[None], ((0, 2), (0, 0)))
    # Being `symmetric` keeps JAX from transposing the inverse, which would drop its derivative.
    found = jax.lax.custom_linear_solve(
        lambda vectors: inverse(point, vectors), start, forward, reverse, True
    )
    return split(found[0], True)
