"""Class labels of any type, coded the same way in every term of a run."""

import copy
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import array_api_compat as compat
import numpy as np

from xpdiff._core.arrays import Array, Shape, namespace, to_host
from xpdiff._core.errors import InputError, InputTypeError
from xpdiff._core.inputs import Batch, Input
from xpdiff._core.kinds import is_unreadable
from xpdiff._problem.binding import Binding
from xpdiff._problem.coefficient import Coefficient
from xpdiff._problem.param import Param, code_labels, listed
from xpdiff.terms._linear import LinearLoss

_SOFT = "Logistic and Softmax take probabilities with soft=True."


@dataclass(frozen=True, eq=False)
class _Codes(Input):
    """Indices into the distinct labels, with the user's labels and what those held.

    Labels that cannot be read when the term is built stay as they are, and have no distinct ones.
    """

    source: Any = None
    seen: Array = None

    def settled(self) -> Input:
        return replace(self, source=None, seen=None)


class Classifier(LinearLoss):
    """A loss on class labels. It keeps each sample's index into its own distinct labels."""

    _label_name = "y"
    _target: _Codes

    # Whether the targets are probabilities, which are plain arguments.
    _is_soft = False

    _described: ClassVar = {"distinct": "_distinct", "soft": "_is_soft"}

    def _take_targets(self, y: Any) -> None:
        name, is_batched = self._label_name, isinstance(y, Batch)
        if self._is_soft:
            self._distinct: tuple[Any, ...] = ()
            super()._take_targets(y)
            return
        if isinstance(y, Param):
            raise InputTypeError(f"{name} holds class labels, which have no derivative.")
        given, y = y, y.array if is_batched else y
        if is_unreadable(y):
            self._distinct = ()
            self._target = _Codes(name, y, pins_library=True, is_batched=is_batched)
            return
        is_array = compat.is_array_api_obj(y)
        # As objects, so that NumPy does not turn a NaN among strings into the label "nan".
        host = to_host(y) if is_array else np.asarray(y, None if hasattr(y, "iloc") else object)
        shape = host.shape[is_batched:]
        self._check_rows(shape, self._matrix.shape[0] if isinstance(self._matrix, Input) else None)
        self._distinct, codes = code_labels(name, host)
        if len(self._distinct) > 2 and any(isinstance(v, float) and v % 1 for v in self._distinct):
            raise InputError(f"{name} holds continuous values, not class labels. {_SOFT}")
        codes = codes.reshape(host.shape[: 1 + is_batched])
        on_device = is_array and host.dtype.kind in "biuf"
        if on_device:
            codes = namespace(y).asarray(codes, device=compat.device(y))
        tie: dict[str, Any] = {"source": given, "seen": host.copy()} if is_array else {}
        self._target = _Codes(name, codes, pins_library=on_device, is_batched=is_batched, **tie)

    def _check_rows(self, shape: Shape, rows: int | None) -> None:
        name = self._label_name
        hint = f" For one row of labels a problem, wrap it in Batch. {_SOFT}" * (
            len(shape) == 2 and shape[1] > 1
        )
        if rows is not None and shape not in ((rows,), (rows, 1)):
            raise InputError(f"{name} has shape {shape}, but A has {rows} rows.{hint}")
        if not shape or shape[1:] not in ((), (1,)):
            raise InputError(
                f"{name} must hold one label a sample, but its shape is {shape}.{hint}"
            )

    def _current(self) -> Self:
        current, codes = super()._current(), self._target
        if self._is_soft:
            return current
        source = codes.source.array if isinstance(codes.source, Batch) else codes.source
        if source is not None and not np.array_equal(to_host(source), codes.seen):
            current = copy.copy(current)
            current._take_targets(codes.source)
        return current

    def _columns(self, binding: Binding) -> Shape:
        return ()

    def _labels(self) -> tuple[Any, ...]:
        return self._distinct

    def _bind_probabilities(self, binding: Binding, shape: Shape) -> Coefficient:
        shares = binding.target(self._target, shape)
        if binding.refuses(
            (shares.value < 0) | (shares.value > 1), binding.is_batched(self._target)
        ):
            raise InputError(f"With soft=True, {self._label_name} must lie between 0 and 1.")
        return shares

    def _class_indices(self, binding: Binding, classes: tuple[Any, ...], rows: Shape) -> Array:
        """Each sample's index into `classes`."""
        space, xp, codes = binding.space, binding.space.xp, self._target.array
        self._check_rows(self._target.shape, rows[0])
        shape = (*codes.shape[: self._target.is_batched], *rows)
        if not self._distinct:
            return self._match(binding, classes, xp.reshape(space.asarray(codes), shape))
        position = {label: index for index, label in enumerate(classes)}
        if unknown := [label for label in self._distinct if label not in position]:
            raise InputError(
                f"{self._label_name} holds the labels {listed(unknown)}, which are not among the "
                f"problem's classes {listed(classes)}. Code training and validation labels alike."
            )
        table = [position[label] for label in self._distinct]
        codes = space.indices(codes) if isinstance(codes, np.ndarray) and xp is not np else codes
        if table == list(range(len(table))):
            return codes
        return xp.reshape(xp.take(space.indices(table), space.flat(codes)), shape)

    def _match(self, binding: Binding, classes: tuple[Any, ...], labels: Array) -> Array:
        xp = binding.space.xp
        matches = labels[..., None] == binding.space.asarray(np.array(classes, float))
        if binding.refuses(~xp.any(matches, axis=-1), self._target.is_batched):
            raise InputError(
                f"{self._label_name} is traced or mapped, so it must hold only {listed(classes)}."
            )
        return xp.argmax(binding.space.asarray(matches), axis=-1)


class BinaryClassifier(Classifier):
    """A loss on signs: the larger of two labels is +1, and the smaller −1."""

    _label_name = "b"

    def __init__(
        self, A: Any, b: Any, weights: Any = None, *, intercept: bool = False, offset: Any = None
    ) -> None:
        super().__init__(A, b, weights, intercept=intercept, offset=offset)
        self._check_two(self._distinct)

    def _bind_targets(self, binding: Binding, rows: Shape) -> Coefficient:
        classes, space = binding.classes or self._distinct, binding.space
        self._check_two(classes)
        if len(classes) == 1 and self._distinct:
            classes = self._complete(classes[0])
        if len(classes) == 2:
            is_larger = self._class_indices(binding, classes, rows)
        else:
            index = self._class_indices(binding, (-1, 0, 1), rows)
            is_larger, xp = index == 2, space.xp
            is_third = (index == 0) & xp.any(index == 1, axis=-1, keepdims=True)
            if binding.refuses(is_third, self._target.is_batched):
                raise InputError("b is traced or mapped, so it must hold only 0/1 or only ±1.")
        return Coefficient(space, "b", 2 * space.asarray(is_larger) - 1, rows, rows)

    def _check_two(self, classes: tuple[Any, ...]) -> None:
        if len(classes) > 2:
            raise InputError(
                f"{type(self).__name__} takes two classes, but b has {len(classes)}: "
                f"{listed(classes)}. For more, use Softmax."
            )

    def _complete(self, only: Any) -> tuple[Any, ...]:
        """Both classes, where one alone shows its sign."""
        if only not in (-1, 0, 1):
            raise InputError(
                f"b holds only the label {only!r}, so its sign is unknown. Code it as 0/1 or ±1."
            )
        return (-1, 1) if -1 in (only, *self._distinct) else (0, 1)
