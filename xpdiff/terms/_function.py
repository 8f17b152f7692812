"""A term made of a plain function, with its derivatives found automatically."""

import copy
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, get_args

import array_api_compat as compat

from xpdiff._core.arrays import Array, Arrays, Space, namespace
from xpdiff._core.errors import InputError, InputTypeError
from xpdiff._core.inputs import Input
from xpdiff._core.optional import require
from xpdiff._core.sharing import share
from xpdiff._core.trees import nest, unnest
from xpdiff._problem.binding import Binding
from xpdiff._problem.equation import Equation, Kind
from xpdiff._problem.own import OwnTerm, maker, spelt
from xpdiff._problem.param import Param
from xpdiff._problem.term import Term
from xpdiff.terms._automatic import Automatic, Derivatives
from xpdiff.terms._engines import Engine, EngineName, load_engine, native_engine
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
    return Function("minimum", f, params, engine)


@dataclass(frozen=True, eq=False)
class _Constant(Input):
    """An array that f closes over. It may hold anything, such as a mask of −inf."""

    is_floating = False


class Function(OwnTerm):
    """Once it is staged, it has a program in place of f, and f's arrays among its arguments."""

    engine: EngineName | None = None
    program: Program | None = None

    def __init__(
        self,
        kind: Kind,
        f: Callable[[Any, Any], Any],
        params: Iterable[Param],
        engine: EngineName | None,
    ) -> None:
        self._kind = kind
        if not callable(f):
            raise InputTypeError(f"{self._maker} takes a function of x and u, not {f!r:.60}.")
        params = tuple(params) if isinstance(params, Iterable) else (params,)
        if not all(type(param) is Param for param in params):
            raise InputTypeError(
                f'params must list Params, as in [Param("u")], not {params!r:.60}.'
            )
        if engine not in (None, *get_args(EngineName)):
            raise InputError(f"engine must be one of {get_args(EngineName)}, not {engine!r:.60}.")
        self._functions, self._params, self.engine = {"f": f}, params, engine

    @property
    def _maker(self) -> str:
        return maker(self._kind, "from_function")

    @property
    def _spelt(self) -> str:
        return "f" if self._kind == "minimum" else spelt(self._kind, "grad")

    def __repr__(self) -> str:
        f = self._functions.get("f", "f")
        return f"{self._maker}({getattr(f, '__name__', f)})"

    def _runs_alone(self, space: Space) -> bool:
        return (self.engine or native_engine(space)) == "autograd"

    @property
    def _is_traceable(self) -> bool:
        return self.program is not None

    def _on(self, engine: EngineName) -> "Function":
        twin = copy.copy(self)
        twin.engine = self.engine or engine
        return twin

    def _staged(self, binding: Binding) -> "Function":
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
        if not (found := stage(partial(self._evaluate, "jax", binding), like(binding.shape), u)):
            return self
        twin = self._on("jax")
        twin._functions, twin.program = {}, found[0]
        label = f"An array that {self._maker}'s function closes over"
        vars(twin).update({name: _Constant(label, array) for name, array in found[1].items()})
        return twin

    def _evaluate(
        self, engine: EngineName, binding: Binding, x: Array, u: Arrays, constants: Any = None
    ) -> Array:
        dtype = x.dtype
        if binding.packing:
            xp = namespace(x) if compat.is_array_api_obj(x) else _Traced
            x = binding.packing.unpack(xp, x)
        value = self._functions["f"](x, nest(binding.skeleton, u))
        if self._kind != "minimum":
            return self._like_x(load_engine(engine), binding, value, dtype)
        if getattr(value, "shape", None) != ():
            shape = getattr(value, "shape", type(value).__name__)
            raise InputError(f"from_function's f must return a scalar array, but it gave {shape}.")
        if "complex" in str(value.dtype):
            raise InputTypeError("from_function's f must return a real number, not a complex one.")
        return value

    def _like_x(self, engine: Engine, binding: Binding, value: Any, dtype: Any) -> Array:
        source, packing = f"What {self._maker}'s function returns", binding.packing
        given = unnest(packing.skeleton, source, value) if packing else {"x": (source, value)}
        parts = []
        for name, shape in (packing.shapes if packing else {"x": binding.shape}).items():
            label, part = given.get(name, (f"{source} for {name}", None))
            if (found := getattr(part, "shape", None)) is None or tuple(found) != shape:
                found = type(part).__name__ if found is None else f"shape {tuple(found)}"
                raise InputError(
                    f"{label} must be an array of shape {shape}, as x is, not {found}."
                )
            if "complex" in str(part.dtype):
                raise InputTypeError(f"{label} must be real. Stack the real and imaginary parts.")
            parts.append(engine.cast(part, dtype))
        return engine.concat([part.reshape(-1) for part in parts]) if packing else parts[0]

    def _bind(self, binding: Binding) -> Equation:
        native = native_engine(binding.space)
        name = self.engine or native or self._find_engine(binding)
        term = self._on(name)._staged(binding)
        inputs = {key: part for key, part in vars(term).items() if isinstance(part, Input)}
        axes = tuple((key, 0 if part.is_batched else None) for key, part in inputs.items())
        f = term.program or partial(self._evaluate, name, binding)
        derivatives = Derivatives(
            load_engine(name),
            f,
            binding.wanted,
            axes if binding.space.batch else None,
            self._kind == "minimum",
        )
        constants = {key: part.array for key, part in inputs.items()}
        return Automatic(binding, self._kind, derivatives, constants, name != native, self._spelt)

    def _find_engine(self, binding: Binding) -> EngineName:
        space, faults = binding.space, []
        instead = "use from_derivatives" if self._kind == "minimum" else "give its derivatives"
        if not compat.is_cupy_namespace(space.xp):
            raise InputTypeError(
                f"{self._maker} has no engine for {space.xp.__name__}'s arrays. Name one with "
                f"engine=, or {instead}."
            )
        first = (0, ...) if space.batch else ...
        names: tuple[EngineName, ...] = ("torch", "jax")
        for name in names:
            try:
                library = load_engine(name).library
                u = {key: share(part[first], library) for key, part in binding.u.items()}
                value = self._evaluate(name, binding, share(space.zeros(binding.shape), library), u)
                if native_engine(Space.of(value)) == name:
                    return name
                faults.append(f"{name}: f returned a {type(value).__name__}")
            except Exception as error:
                faults.append(f"{name}: {error}")
        raise InputTypeError(
            f"On CuPy, {self._maker} needs a function written in torch or JAX, which gets the "
            f"arrays through DLPack; or {instead}. It failed on {'; and on '.join(faults)}"
        )


class _Traced:
    """As much of a namespace as unpacking x needs, for autograd's arrays."""

    reshape = staticmethod(lambda array, shape: array.reshape(shape))
