"""Class labels of any type, coded the same way in every term of a run."""

import copy
from dataclasses import dataclass, replace
from typing import Any, ClassVar, cast

import array_api_compat as compat
import numpy as np

from xpdiff._core.arrays import Array, Space, namespace, to_host
from xpdiff._core.errors import InputError, InputTypeError
from xpdiff._core.inputs import Input
from xpdiff._problem.param import Coefficient, Param, code_labels, listed
from xpdiff._problem.term import Binding, Term
from xpdiff.terms._linear import LinearLoss


@dataclass(frozen=True, eq=False)
class _Codes(Input):
    """Indices into the distinct labels, with the user's labels and what those held."""

    source: Any = None
    seen: Array = None

    def settled(self) -> Input:
        return replace(self, source=None, seen=None)


class Classifier(LinearLoss):
    """A loss on class labels. It keeps each sample's index into its own distinct labels."""

    _label_name = "y"
    _target: _Codes

    _described: ClassVar = {"distinct": "_distinct"}

    def _take_targets(self, y: Any) -> None:
        name, rows = self._label_name, self._matrix.shape[0]
        if isinstance(y, Param):
            raise InputTypeError(f"{name} holds class labels, which have no derivative.")
        is_array = compat.is_array_api_obj(y)
        # As objects, so that NumPy does not turn a NaN among strings into the label "nan".
        host = to_host(y) if is_array else np.asarray(y, None if hasattr(y, "iloc") else object)
        if host.shape not in ((rows,), (rows, 1)):
            raise InputError(f"{name} has shape {host.shape}, but A has {rows} rows.")
        self._distinct, codes = code_labels(name, host)
        if len(self._distinct) > 2 and any(isinstance(v, float) and v % 1 for v in self._distinct):
            raise InputError(f"{name} holds continuous values, not class labels.")
        on_device = is_array and host.dtype.kind in "biuf"
        if on_device:
            codes = namespace(y).asarray(codes, device=compat.device(y))
        tie = {"source": y, "seen": host.copy()} if is_array else {}
        self._target = _Codes(name, codes, pins_library=on_device, **tie)

    def _current(self) -> Term:
        current, codes = cast(Classifier, super()._current()), self._target
        if codes.source is not None and not np.array_equal(to_host(codes.source), codes.seen):
            current = copy.copy(current)
            current._take_targets(codes.source)
        return current

    def _labels(self) -> tuple[Any, ...]:
        return self._distinct

    def _class_indices(self, space: Space, classes: tuple[Any, ...]) -> Array:
        """Each sample's index into `classes`."""
        position = {label: index for index, label in enumerate(classes)}
        if unknown := [label for label in self._distinct if label not in position]:
            raise InputError(
                f"{self._label_name} holds the labels {listed(unknown)}, which are not among the "
                f"problem's classes {listed(classes)}. Code training and validation labels alike."
            )
        table = space.indices([position[label] for label in self._distinct])
        codes = self._target.array
        return space.xp.take(
            table, space.indices(codes) if isinstance(codes, np.ndarray) else codes
        )


class BinaryClassifier(Classifier):
    """A loss on signs: the larger of two labels is +1, and the smaller −1."""

    _label_name = "b"

    def __init__(self, A: Any, b: Any, weights: Any = None, *, intercept: bool = False) -> None:
        super().__init__(A, b, weights, intercept=intercept)
        self._check_two(self._distinct)

    def _bind_targets(self, binding: Binding) -> Coefficient:
        classes = binding.classes or self._distinct
        self._check_two(classes)
        if len(classes) == 1:
            classes = self._complete(classes[0])
        signs = 2 * binding.space.asarray(self._class_indices(binding.space, classes)) - 1
        return Coefficient(binding.space, "b", signs, tuple(signs.shape), None)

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
