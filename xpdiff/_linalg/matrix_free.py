"""Matrix-free operators, and the choice among all forms of matrix."""

import numpy as np

from xpdiff._core.arrays import Array, Space
from xpdiff._core.errors import InputError, XpdiffError
from xpdiff._core.home import whereabouts
from xpdiff._core.inputs import Input, take_result
from xpdiff._core.kinds import is_operator, is_sparse
from xpdiff._linalg.dense import DenseMatrix
from xpdiff._linalg.intercept import WithIntercept
from xpdiff._linalg.matrix import Matrix
from xpdiff._linalg.sparse import SparseMatrix
from xpdiff._linalg.stacked import Stacked


def bind_matrix(space: Space, given: Input, intercept: bool = False) -> Matrix:
    matrix: Matrix
    if is_sparse(given.array):
        matrix = SparseMatrix(space, given.array)
    elif is_operator(given.array):
        matrix = OperatorMatrix(space, given)
    elif space.is_lockstep:
        return Stacked(space, with_column(space, space.asarray(given.array), 1.0, intercept))
    else:
        matrix = DenseMatrix(space, space.asarray(given.array))
    return WithIntercept(matrix) if intercept else matrix


def with_column(space: Space, array: Array, fill: float, is_needed: bool) -> Array:
    if not is_needed:
        return array
    return space.xp.concat([array, fill + space.zeros((*array.shape[:-1], 1))], axis=-1)


class OperatorMatrix(Matrix):
    """An object with `matvec`, `rmatvec` and `shape`."""

    is_stored = False

    def __init__(self, space: Space, given: Input) -> None:
        super().__init__(space, *map(int, given.shape))
        self.operator, self._name = given.array, given.name
        # An operator's entries cannot be read, so one product each way stands in for that check.
        v, r = space.noise((self.columns,)), space.noise((self.samples,), seed=1)
        try:
            image, back = self.apply(v), self.transpose(r)
        except (TypeError, ValueError) as error:
            if isinstance(error, XpdiffError):
                raise
            raise InputError(
                f"The operator {given.name} of shape {given.shape} failed on {whereabouts(space)} "
                f"({error}). It must work on the same library and device as the other "
                "inputs; an x0 on its device settles that."
            ) from error
        scale = space.norm(image) * space.norm(r) + space.norm(back) * space.norm(v)
        if not scale < np.inf:
            raise InputError(f"{given.name} is not finite: its products hold NaN or inf.")
        if abs(space.dot(image, r) - space.dot(back, v)) > 1e-5 * scale:
            raise InputError(f"{given.name}.rmatvec is not the transpose of {given.name}.matvec.")

    def apply(self, v: Array) -> Array:
        return self._each("matvec", v, self.samples)

    def transpose(self, r: Array) -> Array:
        return self._each("rmatvec", r, self.columns)

    def _each(self, method: str, batch: Array, length: int) -> Array:
        space, product = self.space, getattr(self.operator, method)
        vectors = space.xp.reshape(batch, (-1, batch.shape[-1]))
        source = f"{self._name}.{method}"
        images = [take_result(space, source, product(v)) for v in space.xp.unstack(vectors)]
        return space.xp.reshape(space.xp.stack(images), (*batch.shape[:-1], length))
