"""The calls of cuSPARSE that CuPy's sparse classes make, done by SciPy."""

from types import SimpleNamespace

import numpy as np
import scipy.sparse
from cupy_stand_in import count, count_product
from cupy_stand_in.array import on_device, unwrap, wrap
from cupy_stand_in.kernels import rows_of

from cupyx.scipy import sparse

MatDescriptor = SimpleNamespace(create=lambda: None)
_order = np.random.default_rng(0)


def check_availability(name):
    conversions = ("csr2cscEx2", "csc2csrEx2", "denseToSparse", "sparseToDense")
    return name in ("spmv", "spmm", "spgemm", "csrgeam2", *conversions)


def _needs_cupy_fallback(dtype):
    return False


def _host(matrix):
    """A SciPy matrix on the same memory. The constructor would scan the indices."""
    if not hasattr(matrix, "_on_host"):
        kind = getattr(scipy.sparse, f"{matrix.format}_matrix")
        matrix._on_host = kind(matrix.shape, dtype=matrix.dtype)
    host = matrix._on_host
    host.data, host.indices, host.indptr = unwrap((matrix.data, matrix.indices, matrix.indptr))
    return host


def _device(host):
    kind = getattr(sparse, f"{host.format}_matrix")
    return kind._from_parts(*wrap((host.data, host.indices, host.indptr)), host.shape)


def spmv(a, x, transa=False):
    count_product(a.shape[::-1] if transa else a.shape)
    if not transa:
        return wrap(np.asfortranarray(_host(a) @ unwrap(x)))
    # A GPU's threads add their rows' shares in the order in which they happen to finish.
    count("unordered_products")
    order = _order.permutation(a.shape[0])
    return wrap(np.asfortranarray(_host(a)[order].T @ unwrap(x)[order]))


spmm = spmv


def spgemm(a, b):
    count("waits")
    return _device((_host(a) @ _host(b)).sorted_indices())


def csrgeam2(a, b, alpha=1, beta=1):
    count("waits")
    return _device(alpha * _host(a) + beta * _host(b))


def csr2cscEx2(x):
    return _device(_host(x).tocsc())


def csc2csrEx2(x):
    return _device(_host(x).tocsr())


def denseToSparse(x, format):
    count("waits")
    return _device(scipy.sparse.csr_matrix(unwrap(x)).asformat(format))


def sparseToDense(x):
    return wrap(_host(x).toarray(order="F"))


def _indptr_to_coo(indptr, dtype=None, *, nnz=None):
    return on_device(rows_of)(indptr)


def _argsort_major_minor(major, minor, majors, minors):
    return on_device(np.lexsort)((minor, major))


def csrsort(x):
    order = _argsort_major_minor(_indptr_to_coo(x.indptr), x.indices, *x.shape)
    x.indices[:], x.data[:] = x.indices[order], x.data[order]


cscsort = csrsort


def coosort(x, sort_by="r"):
    major, minor = (x.row, x.col) if sort_by == "r" else (x.col, x.row)
    order = _argsort_major_minor(major, minor, *x.shape)
    x.data, x.row, x.col = x.data[order], x.row[order], x.col[order]


def _indptr(major, size):
    return wrap(np.searchsorted(unwrap(major), np.arange(size + 1)).astype(major.dtype))


def coo2csr(x):
    return sparse.csr_matrix._from_parts(x.data, x.col, _indptr(x.row, x.shape[0]), x.shape)


def coo2csc(x):
    return sparse.csc_matrix._from_parts(x.data, x.row, _indptr(x.col, x.shape[1]), x.shape)


def csr2coo(x, data, indices):
    return sparse.coo_matrix._from_parts(data, _indptr_to_coo(x.indptr), indices, x.shape)


def csc2coo(x, data, indices):
    return sparse.coo_matrix._from_parts(data, indices, _indptr_to_coo(x.indptr), x.shape)
