"""From the user's Dask arrays or loaders to one future a shard."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import array_api_compat as compat
import numpy as np

from xpdiff._core.arrays import namespace, to_host
from xpdiff._core.errors import InputError, InputTypeError
from xpdiff._core.kinds import is_sparse
from xpdiff._core.optional import require
from xpdiff._problem.param import Param
from xpdiff.dask._shard import Shard
from xpdiff.terms import LinearLoss, Softmax


@dataclass(frozen=True)
class Recipe:
    """How rows become a shard."""

    loss: type[LinearLoss]
    options: dict[str, Any]

    def __post_init__(self) -> None:
        if not (isinstance(self.loss, type) and issubclass(self.loss, LinearLoss)):
            raise InputTypeError(
                "loss must be the class of a linear-model loss, such as xpdiff.terms.Logistic, "
                f"not {self.loss!r:.60}."
            )
        _refuse_params(**self.options)

    def build(self, A: Any, y: Any, weights: Any = None, offset: Any = None) -> Shard | None:
        """None stands for no rows, which a filter may leave in a block."""
        _refuse_params(y=y, weights=weights)
        if np.shape(A)[:1] == np.shape(y)[:1] == (0,):
            return None
        given = {"weights": weights, "offset": offset}
        more = {name: column for name, column in given.items() if column is not None}
        return Shard(self.loss(A, y, **more, **self.options))

    def build_from_blocks(self, A: Any, *columns: Any) -> Shard | None:
        return self.build(A, *(_beside(A, column) for column in columns))

    def load(self, loader: Callable[[], Any]) -> Shard | None:
        rows = loader()
        if not isinstance(rows, tuple) or len(rows) not in (2, 3):
            raise InputTypeError(
                f"A loader must return (A, y) or (A, y, weights), not {rows!r:.60}."
            )
        return self.build(*rows)


def submit_loaders(client: Any, recipe: Recipe, loaders: Iterable[Callable[[], Any]]) -> list[Any]:
    if not isinstance(loaders, Iterable):
        raise InputTypeError(f"loaders must be a list of functions, not {loaders!r:.60}.")
    if np.ndim(recipe.options.get("offset", 0)):
        raise InputError("With loaders, offset must be one number. For one a row, use Dask arrays.")
    loaders = list(loaders)
    for index, loader in enumerate(loaders):
        if not callable(loader):
            raise InputTypeError(
                f"Loader {index} must be a function that reads the rows, not {loader!r:.60}."
            )
    return [client.submit(recipe.load, loader, pure=False) for loader in loaders]


def submit_arrays(client: Any, recipe: Recipe, A: Any, y: Any, weights: Any) -> list[Any]:
    _refuse_params(y=y, weights=weights)
    if not compat.is_dask_array(A):
        raise InputTypeError(
            f"A must be a Dask array, not {type(A).__name__}. Use dask.array.from_array, "
            "a Dask frame's to_dask_array, or Sharded.from_loaders."
        )
    if A.ndim != 2:
        raise InputError(f"A must be a matrix with one row a sample, but its shape is {A.shape}.")
    blocks = (A if A.numblocks[1] == 1 else A.rechunk({1: -1})).to_delayed().ravel()
    options = dict(recipe.options)
    offset, is_wide = options.pop("offset", None), issubclass(recipe.loss, Softmax)
    pieces = [
        _split_like(A, "y", y, is_wide and bool(options.get("soft"))),
        _split_like(A, "weights", weights),
        _split_like(A, "offset", offset, is_wide),
    ]
    build = replace(recipe, options=options).build_from_blocks
    shards = map(require("dask", "dask", "xpdiff.dask").delayed(build, pure=False), blocks, *pieces)
    return list(client.compute(list(shards)))


def _split_like(A: Any, name: str, column: Any, is_wide: bool = False) -> list[Any]:
    """One piece of `column` for each block of A's rows. A wide one has an entry a class."""
    if compat.is_cupy_array(column):
        column = to_host(column)
    if np.ndim(column) == 0:
        return [column] * int(A.numblocks[0])
    if not compat.is_dask_array(column):
        column = require("dask.array", "dask", "xpdiff.dask").from_array(np.asarray(column), -1)
    if is_wide and column.ndim == 2:
        column = column.rechunk({1: -1})
    if math.isnan(A.shape[0] + column.shape[0]):
        if math.prod(column.numblocks) != A.numblocks[0]:
            raise InputError(
                f"{name} is not split as A is, and the sizes of their blocks are unknown. "
                "Call compute_chunk_sizes() on them."
            )
    elif column.shape not in (A.shape[:1], (A.shape[0], column.shape[-1] if is_wide else 1)):
        raise InputError(f"{name} has shape {column.shape}, but A has {A.shape[0]} rows.")
    else:
        column = column.rechunk({0: A.chunks[0]})
    return list(column.to_delayed().ravel())


def _beside(block: Any, column: Any) -> Any:
    """`column` on the GPU that holds this block of A, or on the host if none does."""
    entries: Any = getattr(block, "data", None) if is_sparse(block) else block
    if compat.is_cupy_array(column):
        column = to_host(column)
    is_numeric = isinstance(column, np.ndarray) and column.dtype.kind in "biuf"
    if is_numeric and compat.is_cupy_array(entries) and not np.ma.is_masked(column):
        return namespace(entries).asarray(column, device=entries.device)
    return column


def _refuse_params(**arguments: Any) -> None:
    for name, value in arguments.items():
        if isinstance(value, Param):
            raise InputTypeError(
                f"{name} cannot be a Param in a Sharded term, because u lives on the client and "
                "the rows do not. Put the rows that it applies to in a local term, and add the two."
            )
