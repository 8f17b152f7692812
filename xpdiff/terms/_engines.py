"""Automatic differentiation for each array library, behind a few operations."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import Any, Literal

import array_api_compat as compat
import numpy as np

from xpdiff._core.arrays import Space
from xpdiff._core.errors import NotMappableError
from xpdiff._core.optional import require

# Maps an array, or a dict of arrays, to another such.
Function = Callable[[Any], Any]
EngineName = Literal["autograd", "torch", "jax"]


class Engine(ABC):
    # That of its arrays.
    library: Any = np

    @abstractmethod
    def grad(self, f: Function) -> Function:
        """The gradient of a scalar function, which can be differentiated again."""

    @abstractmethod
    def transpose(self, f: Function, at: Any) -> Function:
        """Linearise `f` once; the result maps a batch of cotangents back through it."""

    @abstractmethod
    def pull(self, f: Function, at: Any) -> Function:
        """The same for one cotangent. It is linear, so its own transpose goes forwards."""

    def cast(self, array: Any, dtype: Any) -> Any:
        return array if array.dtype == dtype else array.astype(dtype)

    def concat(self, vectors: list[Any]) -> Any:
        return self.library.concatenate(vectors)

    def each(self, f: Callable[..., Any], axes: tuple[Any, ...], *arguments: Any) -> Any:
        """`f` for each problem of a batch."""
        raise NotMappableError


def native_engine(space: Space) -> EngineName | None:
    if compat.is_torch_namespace(space.xp):
        return "torch"
    if compat.is_jax_namespace(space.xp):
        return "jax"
    return "autograd" if space.xp is np else None


def load_engine(name: EngineName) -> Engine:
    arrays = {"autograd": "NumPy arrays", "torch": "tensors", "jax": "JAX arrays"}[name]
    return _engine(require(name, name, f"Differentiating a function of {arrays}"))


@cache
def _engine(module: Any) -> Engine:
    if module.__name__ == "torch":
        return _Functional(module.func, module, RuntimeError)
    if module.__name__ == "jax":
        return _Functional(module, module.numpy, TypeError, IndexError)
    return _Autograd(module)


class _Functional(Engine):
    """`jax` and `torch.func`, which agree on `grad`, `vjp` and `vmap`."""

    def __init__(self, transforms: Any, library: Any, *refusals: type[Exception]) -> None:
        self._transforms, self.library, self._refusals = transforms, library, refusals

    def grad(self, f: Function) -> Function:
        gradient: Function = self._transforms.grad(f)
        return gradient

    def transpose(self, f: Function, at: Any) -> Function:
        mapped: Function = self._transforms.vmap(self.pull(f, at))
        return mapped

    def pull(self, f: Function, at: Any) -> Function:
        _, pull = self._transforms.vjp(f, at)
        return lambda cotangent: pull(cotangent)[0]

    def cast(self, array: Any, dtype: Any) -> Any:
        return array.to(dtype) if compat.is_torch_array(array) else super().cast(array, dtype)

    def each(self, f: Callable[..., Any], axes: tuple[Any, ...], *arguments: Any) -> Any:
        try:
            return self._transforms.vmap(f, axes)(*arguments)
        except self._refusals as error:
            raise NotMappableError from error


class _Autograd(Engine):
    def __init__(self, autograd: Any) -> None:
        self._autograd = autograd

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
        pull = self.pull(f, at)
        return lambda batch: _stack([pull(each) for each in _unstack(batch)])

    def pull(self, f: Function, at: Any) -> Function:
        pull: Function = self._trace(f, at)[0]
        return pull

    def concat(self, vectors: list[Any]) -> Any:
        return import_module("autograd.numpy").concatenate(vectors)


def _unstack(batch: Any) -> list[Any]:
    if isinstance(batch, dict):
        return [dict(zip(batch, row, strict=True)) for row in zip(*batch.values(), strict=True)]
    return list(batch)


def _stack(rows: list[Any]) -> Any:
    if isinstance(rows[0], dict):
        return {name: np.stack([row[name] for row in rows]) for name in rows[0]}
    return np.stack(rows)
