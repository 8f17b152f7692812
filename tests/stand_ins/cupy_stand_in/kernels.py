"""In NumPy, the CUDA kernels that CuPy's sparse classes need for products and for indexing."""

import numpy as np

from cupy_stand_in.array import on_device


def rows_of(indptr):
    """The row of each entry of a CSR matrix."""
    return np.repeat(np.arange(indptr.size - 1, dtype=indptr.dtype), np.diff(indptr))


def _rows_rise_by(least):
    def kernel(indptr, indices, size):
        rows, rises = rows_of(indptr), np.ones(size, bool)
        rises[rows[1:][(np.diff(rows) == 0) & (np.diff(indices) < least)]] = False
        return rises

    return kernel


def _starts_a_new_entry(row, col, size):
    return np.r_[False, (np.diff(row) != 0) | (np.diff(col) != 0)].astype(row.dtype)


def _add_duplicates(values, rows, cols, places, data, row, col):
    np.add.at(data, places, values)
    row[places], col[places] = rows, cols


def _take_rows(new_rows, rows, indptr, indices, data, new_indptr):
    places = indptr[rows[new_rows]] + np.arange(new_rows.size) - new_indptr[new_rows]
    return indices[places], data[places]


def _count_columns(size, columns, counts):
    np.add.at(counts, columns, 1)


def _count_kept(size, indptr, indices, counts, kept):
    kept[1:] = np.bincount(rows_of(indptr), counts[indices], size)


def _take_columns(size, indptr, indices, data, ends, order, new_indptr, new_indices, new_data):
    copies = np.diff(ends, prepend=0)[indices]
    new_data[:] = np.repeat(data, copies)
    back = np.repeat(np.cumsum(copies), copies) - np.arange(new_data.size)
    new_indices[:] = order[np.repeat(ends[indices], copies) - back]


KERNELS = {
    "cupyx_scipy_sparse_has_sorted_indices": _rows_rise_by(0),
    "cupyx_scipy_sparse_has_canonical_format": _rows_rise_by(1),
    "cupyx_scipy_sparse_coo_sum_duplicates_diff": _starts_a_new_entry,
    "cupyx_scipy_sparse_coo_sum_duplicates_assign": _add_duplicates,
    "cupyx_scipy_sparse_csr_row_index_ker": _take_rows,
    "bincount_idx_global": _count_columns,
    "row_kept_count": _count_kept,
    "fill_B": _take_columns,
}


def _kernel(name):
    if name not in KERNELS:
        raise NotImplementedError(f"The stand-in for CuPy cannot run the kernel {name}.")
    return on_device(KERNELS[name])


class ElementwiseKernel:
    def __init__(self, in_params, out_params, operation, name="kernel", **options):
        self.name = name

    def __call__(self, *args, **kwargs):
        return _kernel(self.name)(*args, **kwargs)


class RawModule:
    def __init__(self, **options):
        pass

    def get_function(self, name):
        return lambda grid, block, args: _kernel(name.partition("<")[0])(*args)
