"""Automatic differentiation for each array library, behind two operations."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import array_api_compat as compat
import numpy as np

from xpdiff._core.arrays import Space
from xpdiff._core.errors import InputTypeError
from xpdiff._core.optional import require

# Maps an array, or a dict of arrays, to another such.
Function = Callable[[Any], Any]


class Engine(ABC):
    @abstractmethod
    def grad(self, f: Function) -> Function:
        """The gradient of a scalar function, which can be differentiated again."""

    @abstractmethod
    def transpose(self, f: Function, at: Any) -> Function:
        """Linearise `f` once; the result maps a batch of cotangents back through it."""


def engine_for(space: Space) -> Engine:
    if space.xp is np:
        return _Autograd()
    if compat.is_torch_namespace(space.xp):
        return _Functional(require("torch.func", "torch", "from_function on tensors"))
    if compat.is_jax_namespace(space.xp):
        return _Functional(require("jax", "jax", "from_function on JAX arrays"))
    raise InputTypeError(
        f"from_function differentiates NumPy, torch and JAX arrays, but not {space.xp.__name__}'s. "
        "Use from_derivatives."
    )


class _Functional(Engine):
    """`jax` and `torch.func`, which agree on `grad`, `vjp` and `vmap`."""

    def __init__(self, library: Any) -> None:
        self._library = library

    def grad(self, f: Function) -> Function:
        gradient: Function = self._library.grad(f)
        return gradient

    def transpose(self, f: Function, at: Any) -> Function:
        _, pull = self._library.vjp(f, at)
        return lambda batch: self._library.vmap(pull)(batch)[0]


class _Autograd(Engine):
    def __init__(self) -> None:
        self._autograd = require("autograd", "autograd", "from_function on NumPy arrays")

    def _trace(self, f: Function, at: Any) -> Any:
        # A function that ignores u, or is linear in x, is ordinary here.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Output seems independent of input")
            return self._autograd.make_vjp(f)(at)

    def grad(self, f: Function) -> Function:
        def gradient(at: Any) -> Any:
            pull, value = self._trace(f, at)
            return pull(np.ones((), dtype=value.dtype))

        return gradient

    def transpose(self, f: Function, at: Any) -> Function:
        pull, _ = self._trace(f, at)
        return lambda batch: _stack([pull(each) for each in _unstack(batch)])


def _unstack(batch: Any) -> list[Any]:
    if isinstance(batch, dict):
        return [dict(zip(batch, row, strict=True)) for row in zip(*batch.values(), strict=True)]
    return list(batch)


def _stack(rows: list[Any]) -> Any:
    if isinstance(rows[0], dict):
        return {name: np.stack([row[name] for row in rows]) for name in rows[0]}
    return np.stack(rows)
