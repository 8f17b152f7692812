"""A term made of a plain function, with its derivatives found automatically."""

import copy
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, get_args

import array_api_compat as compat

from xpdiff._core.arrays import Array, Arrays, Space, namespace
from xpdiff._core.errors import InputError, InputTypeError
from xpdiff._core.inputs import Input
from xpdiff._core.optional import require
from xpdiff._core.sharing import share
from xpdiff._core.trees import nest
from xpdiff._problem.binding import Binding
from xpdiff._problem.equation import Objective
from xpdiff._problem.own import OwnTerm
from xpdiff._problem.param import Argument, Param
from xpdiff._problem.term import Term
from xpdiff.terms._automatic import Automatic, Derivatives
from xpdiff.terms._engines import EngineName, load_engine, native_engine
from xpdiff.terms._program import Program, stage


def from_function(
    f: Callable[[Any, Any], Any],
    params: Iterable[Param] = (),
    *,
    engine: EngineName | None = None,
) -> Term:
    """A term from a smooth `f(x, u)` that returns a scalar, for one problem.

    It gets x laid out as `x0`, and u as you passed it. Both may be nested dicts, tuples and lists.

    Args:
        params: `Param`s that name parts of u, and give their bounds to `tune`.
        engine: What differentiates f, and so the arrays that it gets. Left out, the run's arrays
            choose: "autograd" for NumPy (write f with `autograd.numpy`), "torch" for tensors and
            "jax" for JAX arrays. For CuPy it is the first of "torch" and "jax" on which f works.
    """
    if not callable(f):
        raise InputTypeError(f"from_function takes a function f(x, u), not {f!r:.60}.")
    params = tuple(params) if isinstance(params, Iterable) else (params,)
    if not all(type(param) is Param for param in params):
        raise InputTypeError(f'params must list Params, as in [Param("u")], not {params!r:.60}.')
    if engine not in (None, *get_args(EngineName)):
        raise InputError(f"engine must be one of {get_args(EngineName)}, not {engine!r:.60}.")
    return _Function(f, params, engine)


@dataclass(frozen=True, eq=False)
class _Constant(Input):
    """An array that f closes over. It may hold anything, such as a mask of −inf."""

    is_floating = False


class _Function(OwnTerm):
    """Once it is staged, it has a program in place of f, and f's arrays among its arguments."""

    _params: tuple[Param, ...] = ()
    engine: EngineName | None = None
    program: Program | None = None

    def __init__(
        self, f: Callable[[Any, Any], Any], params: tuple[Param, ...], engine: EngineName | None
    ) -> None:
        self._functions, self._params, self.engine = {"f": f}, params, engine

    def __repr__(self) -> str:
        f = self._functions.get("f", "f")
        return f"from_function({getattr(f, '__name__', f)})"

    def _arguments(self) -> Iterator[Argument]:
        yield from self._params
        yield from super()._arguments()

    def _runs_alone(self, space: Space) -> bool:
        return (self.engine or native_engine(space)) == "autograd"

    @property
    def _is_traceable(self) -> bool:
        return self.program is not None

    def _on(self, engine: EngineName) -> "_Function":
        twin = copy.copy(self)
        twin.engine = self.engine or engine
        return twin

    def _staged(self, binding: Binding) -> "_Function":
        space = binding.space
        if self.program or (self.engine or native_engine(space)) != "jax":
            return self
        jax, dtype = require("jax", "jax", "from_function on JAX arrays"), f"f{space.itemsize}"
        if jax.dtypes.canonicalize_dtype(dtype) != dtype:
            raise InputError(
                "JAX would compute f in float32, in a run in float64. Cast the data, or first call "
                'jax.config.update("jax_enable_x64", True).'
            )
        like = partial(jax.ShapeDtypeStruct, dtype=dtype)
        u = {name: like(part.shape[len(space.batch) :]) for name, part in binding.u.items()}
        if not (found := stage(partial(self._evaluate, binding), like(binding.shape), u)):
            return self
        twin = self._on("jax")
        twin._functions, twin.program = {}, found[0]
        label = "An array that from_function's f closes over"
        vars(twin).update({name: _Constant(label, array) for name, array in found[1].items()})
        return twin

    def _evaluate(self, binding: Binding, x: Array, u: Arrays, constants: Any = None) -> Array:
        if binding.packing:
            xp = namespace(x) if compat.is_array_api_obj(x) else _Traced
            x = binding.packing.unpack(xp, x)
        value = self._functions["f"](x, nest(binding.skeleton, u))
        if getattr(value, "shape", None) != ():
            shape = getattr(value, "shape", type(value).__name__)
            raise InputError(f"from_function's f must return a scalar array, but it gave {shape}.")
        if "complex" in str(value.dtype):
            raise InputTypeError("from_function's f must return a real number, not a complex one.")
        return value

    def _bind(self, binding: Binding) -> Objective:
        native = native_engine(binding.space)
        name = self.engine or native or self._find_engine(binding)
        term = self._on(name)._staged(binding)
        inputs = {key: part for key, part in vars(term).items() if isinstance(part, Input)}
        axes = tuple((key, 0 if part.is_batched else None) for key, part in inputs.items())
        f = term.program or partial(self._evaluate, binding)
        derivatives = Derivatives(
            load_engine(name), f, binding.wanted, axes if binding.space.batch else None
        )
        constants = {key: part.array for key, part in inputs.items()}
        return Automatic(binding, derivatives, constants, is_guest=name != native)

    def _find_engine(self, binding: Binding) -> EngineName:
        space, faults = binding.space, []
        if not compat.is_cupy_namespace(space.xp):
            raise InputTypeError(
                f"from_function has no engine for {space.xp.__name__}'s arrays. Name one with "
                "engine=, or use from_derivatives."
            )
        first = (0, ...) if space.batch else ...
        names: tuple[EngineName, ...] = ("torch", "jax")
        for name in names:
            try:
                library = load_engine(name).library
                u = {key: share(part[first], library) for key, part in binding.u.items()}
                value = self._evaluate(binding, share(space.zeros(binding.shape), library), u)
                if native_engine(Space.of(value)) == name:
                    return name
                faults.append(f"{name}: f returned a {type(value).__name__}")
            except Exception as error:
                faults.append(f"{name}: {error}")
        raise InputTypeError(
            "On CuPy, from_function needs an f written in torch or JAX, which gets the arrays "
            f"through DLPack; or use from_derivatives. It failed on {'; and on '.join(faults)}"
        )


class _Traced:
    """As much of a namespace as unpacking x needs, for autograd's arrays."""

    reshape = staticmethod(lambda array, shape: array.reshape(shape))
