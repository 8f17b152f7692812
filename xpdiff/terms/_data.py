"""A term's data matrix, which may be a constant or a part of u."""

from collections.abc import Callable

from xpdiff._core.arrays import Array, Shape
from xpdiff._core.inputs import Input, not_a_matrix
from xpdiff._linalg.matrix import Matrix
from xpdiff._linalg.matrix_free import bind_matrix, with_column
from xpdiff._linalg.operator import Operator
from xpdiff._linalg.stacked import Stacked
from xpdiff._problem.binding import Binding
from xpdiff._problem.coefficient import Entries
from xpdiff._problem.param import Argument


def matrix_shape(binding: Binding, matrix: Argument) -> Shape:
    if len(shape := binding.shape_of(matrix)) != 2:
        raise not_a_matrix(f"u[{matrix.name!r}]", shape)
    return shape


def bind_data(
    binding: Binding, matrix: Argument, intercept: bool, use: Callable[[Matrix], Operator]
) -> tuple[Operator, Entries | None]:
    """The operator that `use` makes of the matrix, and its entries if they move with u."""
    space = binding.space
    if isinstance(matrix, Input):
        return use(bind_matrix(space, matrix, intercept)), None
    entries = binding.coefficient(matrix, binding.shape_of(matrix))

    def of_tangent(tangent: Array) -> Operator:
        return use(Stacked(space, with_column(space, tangent, 0.0, intercept)))

    K = use(bind_matrix(space, Input(entries.label, entries.value), intercept))
    return K, Entries(entries, of_tangent, intercept) if entries.varies else None
