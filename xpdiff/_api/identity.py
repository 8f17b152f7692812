"""What tells one run's stored file from another's: digests of descriptions, and probes of code."""

import hashlib
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from xpdiff._api.bound import Bound
from xpdiff._core.arrays import Array, to_host
from xpdiff._core.described import OPAQUE, Describable, Described
from xpdiff._core.inputs import Input
from xpdiff._core.kinds import is_cupy_sparse, is_operator, is_sparse
from xpdiff._problem.param import Param
from xpdiff._problem.term import Combination, Term

# In units of eps: enough for another BLAS or array library to have computed the probe.
_PROBE_TOLERANCE = 1000


@dataclass(frozen=True)
class Identity:
    """A run with a tape. Calling it with a format version gives its digests."""

    bound: Bound
    solver: object

    def __call__(self, version: int) -> dict[str, str]:
        bound = self.bound
        u = sorted(bound.binding.u.items())
        parts = {"data": bound.problem, "u": u, "start": bound.x0, "solver": self.solver}
        return {name: digest(part, version) for name, part in parts.items()}

    def probe(self) -> list[float]:
        return probe(self.bound)


def digest(value: Any, version: int) -> str:
    """A hash of the numbers and settings in `value`, as that format version has it.

    Code cannot be read, so `probe` stands in for functions and operators. A new setting leaves the
    hash unchanged as long as its default is None, False or empty.
    """
    expand = _expand_version_1 if version == 1 else _expand
    hasher, waiting = hashlib.sha256(), [value]
    # No recursion, as a sum of thousands of terms is as many levels deep.
    while waiting:
        part = waiting.pop()
        if isinstance(part, _Raw):
            for piece in part.pieces():
                hasher.update(piece)
        else:
            waiting += reversed(expand(part))
    return hasher.hexdigest()


@dataclass(frozen=True)
class _Raw:
    """Text, and then perhaps a host array's bytes in row-major order."""

    text: str
    host: Array = None

    def pieces(self) -> Iterator[bytes]:
        yield self.text.encode()
        if (host := self.host) is not None:
            rows = max(1, 2**22 * len(host) // max(host.nbytes, 1))
            yield from (host[i : i + rows].tobytes() for i in range(0, len(host), rows))


def _description(value: Any) -> Described:
    if isinstance(value, Describable):
        return value._describe()
    if isinstance(value, Described):
        return value
    if callable(value) or is_operator(value):
        return OPAQUE
    return Described(type(value).__name__, getattr(value, "__dict__", {}))


def _are_set(fields: Mapping[str, Any]) -> list[tuple[str, Any]]:
    return [
        (name, part)
        for name, part in sorted(fields.items())
        if not (part is None or part is False or (isinstance(part, tuple) and not part))
    ]


def _expand(value: Any) -> list[Any]:
    """Format 2. It is blind to the array library, to integer widths and to a sum's brackets."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | bytes | int | float | complex):
        return [_Raw(f"{value!r};")]
    if isinstance(value, Param):
        moved = [value._slope, value._shift]
        return [_Raw("Param "), value.name, *([moved] if moved != [1, 0] else [])]
    if isinstance(value, Input):
        return [_Raw("batch "), value.array] if value.is_batched else [value.array]
    if isinstance(value, Combination):
        return [_Raw("sum "), value._weighted_leaves]
    if is_sparse(value):
        matrix = (value.get() if is_cupy_sparse(value) else value).tocsr()
        if not matrix.has_canonical_format:
            (matrix := matrix.copy()).sum_duplicates()
        return [_Raw("sparse "), [matrix.shape, matrix.data, matrix.indices, matrix.indptr]]
    if hasattr(value, "__dlpack__"):
        host = to_host(value)
        if host.dtype.kind not in "biuf":
            return [host.tolist()]
        dtype = f"<f{host.itemsize}" if host.dtype.kind == "f" else "<i8"
        return [_Raw(f"{dtype}{host.shape}", np.atleast_1d(host).astype(dtype, copy=False))]
    if isinstance(value, Mapping):
        value = sorted(value.items(), key=lambda item: repr(item[0]))
    if isinstance(value, list | tuple):
        return [_Raw(f"{len(value)} items "), *value]
    found = _description(value)
    return [_Raw(f"{found.kind} "), _are_set(found.fields), _are_set(found.own)]


def _expand_version_1(value: Any) -> list[Any]:
    """Format 1, which is frozen. It sorted our fields as if each began with an underscore."""
    if isinstance(value, Input):
        return [value.array]
    if isinstance(value, Param):
        return [_Raw(value._spell(f"Param({value.name})"))]
    if is_sparse(value):
        return [value.shape, value.data, value.indices, value.indptr]
    if hasattr(value, "__dlpack__"):
        host = np.atleast_1d(to_host(value))
        return [_Raw(f"{host.dtype.str}{host.shape}", host)]
    if isinstance(value, list | tuple):
        return list(value)
    if value is None or isinstance(value, str | int | float):
        return [_Raw(f"{value!r};")]
    found = _description(value)
    if found is OPAQUE:
        return [_Raw("opaque;")]
    fields = {f"_{name}": part for name, part in found.fields.items()} | found.own
    if "distinct" in found.fields:
        fields["_codes"] = found.fields["target"]
    return [_Raw(found.kind), *([name.lstrip("_"), part] for name, part in _are_set(fields))]


def probe(bound: Bound, loss: Term | None = None) -> list[float]:
    """What the opaque parts of `loss`, or of the problem, compute at seeded points near the start.

    Each number is followed by the round-off that it may have. With no such part, the list is empty.
    """
    leaves = [leaf for leaf in (loss or bound.problem)._leaves() if leaf._runs_users_code]
    space, binding, found = bound.space, bound.binding, []

    def noise(like: Array, seed: int = 0) -> Array:
        # Only NumPy's legacy generator promises the same stream in every version.
        return space.asarray(np.asarray(np.random.RandomState(seed).standard_normal(like.shape)))

    def near(array: Array, reach: float, seed: int) -> Array:
        # Signs are kept and zeros move upwards, as they must in most domains.
        xp, move = space.xp, reach * space.xp.abs(noise(array, seed))
        return xp.where(array == 0, move, array / (1 + move))

    def measure(compute: Callable[[], Array]) -> list[float]:
        try:
            result = compute()
        except (ArithmeticError, ValueError):
            return [math.nan, 0.0]
        allowed = _PROBE_TOLERANCE * space.eps * space.norm(result) * math.prod(result.shape) ** 0.5
        return [space.dot(result, 2 + noise(result)), allowed]

    with space.active():
        for seed, reach in enumerate((0.1, 3.0) if leaves else ()):
            u = {name: near(part, 0.1, seed + 2) for name, part in binding.u.items()}
            for leaf in leaves:
                objective = leaf._bind(replace(binding, u=u))
                x = near(bound.x0, reach, seed)
                found += measure(lambda: objective.at(x).residual)  # noqa: B023
                for piece in objective.prox.pieces() if objective.prox else ():
                    found += measure(partial(piece.sample, x))
                if "value" not in objective.missing:
                    found += measure(lambda: objective.at(x).value())  # noqa: B023
    return found
