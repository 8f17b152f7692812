"""The functions that both CuPy and NumPy have, with CuPy's keywords and CuPy's ways."""

import numpy as np

from cupy_stand_in import count, wheel
from cupy_stand_in.array import ndarray, on_device, operand, product, reshaping, unwrap, upload
from cupy_stand_in.cuda import current

WAITING = {
    *("argwhere", "bincount", "compress", "extract", "flatnonzero", "histogram", "nonzero"),
    *("nanmax", "nanmin", "place", "trim_zeros", "lstsq", "setdiff1d", "intersect1d", "union1d"),
    *("unique", "unique_all", "unique_counts", "unique_inverse", "unique_values"),
}
PRODUCTS = {"dot", "einsum", "inner", "matmul", "tensordot", "vdot"}
VIEWS = {
    *("broadcast_to", "diagonal", "expand_dims", "matrix_transpose", "moveaxis", "permute_dims"),
    *("ravel", "reshape", "squeeze", "swapaxes", "transpose"),
}
# These read only shapes and dtypes, so the array may be on any device.
DESCRIPTIVE = {"can_cast", "ndim", "result_type", "shape", "size"}
LIKE = {"empty_like", "full_like", "ones_like", "zeros_like"}
FACTORING = {"cholesky", "eig", "eigh", "eigvals", "eigvalsh", "inv", "pinv", "qr", "solve", "svd"}


def array(obj, dtype=None, copy=True, order="K", subok=False, ndmin=0, *, blocking=False):
    if isinstance(obj, ndarray):
        copy = copy if obj._id == current.id else True
        host = np.array(obj._host, dtype, copy=copy, order=order or "K", ndmin=ndmin)
        return obj if host is obj._host else on_device(lambda: host)()
    if isinstance(obj, list | tuple) and obj and all(isinstance(each, ndarray) for each in obj):
        return on_device(np.array)(obj, dtype)
    return upload(obj, dtype, order or "K", ndmin)


def asarray(a, dtype=None, order=None, *, copy=None, blocking=False):
    return array(a, dtype, copy, order)


def asnumpy(a, stream=None, order="C", out=None, *, blocking=True):
    return a.get(stream, order, out) if isinstance(a, ndarray) else np.asarray(a, order=order)


def where(condition, *choices):
    return on_device(np.where, waits=not choices, take=operand)(condition, *choices)


def take(a, indices, axis=None, out=None):
    indices = indices if isinstance(indices, int) else asarray(indices)
    return on_device(np.take)(a, indices, axis, out=out, mode="wrap")


OWN = {
    "array": array,
    "asarray": asarray,
    "asanyarray": asarray,
    "asnumpy": asnumpy,
    "take": take,
    "where": where,
    "isscalar": np.isscalar,
    "allclose": on_device(lambda *args, **kwargs: np.bool_(np.allclose(*args, **kwargs))),
    "array_equal": on_device(lambda *args, **kwargs: np.bool_(np.array_equal(*args, **kwargs))),
    "count_nonzero": on_device(lambda a, axis=None: np.asarray(np.count_nonzero(a, axis))),
}


def _unchecked(function):
    """cuSOLVER leaves its status on the device, and CuPy reads it only when told to raise."""

    def factor(a, *args, **kwargs):
        from cupyx import geterr

        raises = geterr()["linalg"] == "raise"
        count("waits", raises)
        try:
            return function(a, *args, **kwargs)
        except np.linalg.LinAlgError:
            if raises:
                raise
        # The result is then undefined, and may well be finite.
        identity = np.broadcast_to(np.eye(*a.shape[-2:], dtype=a.dtype), a.shape)
        return function(identity, *args, **kwargs)

    return factor


def _anywhere(value):
    return value._host if isinstance(value, ndarray) else value


def _port(name, function):
    if name in VIEWS:
        return reshaping(function)
    if name in DESCRIPTIVE:
        return lambda *args, **kwargs: function(*map(_anywhere, args), **kwargs)
    if name in LIKE:
        return on_device(function, take=_anywhere)
    take = operand if isinstance(function, np.ufunc) else unwrap
    if name in PRODUCTS:
        function = product(function)
    if name in FACTORING:
        function = _unchecked(function)
    return on_device(function, waits=name in WAITING, take=take)


def _with_keywords(module, name, function, is_ufunc):
    def checked(*args, **kwargs):
        if kwargs:
            known = {"out", "dtype", "casting"} if is_ufunc else wheel.keywords(module, name)
            if known is not None and (unknown := kwargs.keys() - known):
                raise TypeError(f"{name}() got an unexpected keyword argument {unknown.pop()!r}")
        return function(*args, **kwargs)

    checked.__name__ = checked.__qualname__ = name
    checked.__module__ = module
    return checked


def ported(module, numpy_module):
    """The public names of CuPy's `module` that NumPy's can stand for."""
    found = {}
    for name, origin in wheel.names(module).items():
        if name.startswith("_") or name not in dir(numpy_module):
            continue
        value = getattr(numpy_module, name)
        if name in OWN:
            found[name] = OWN[name]
        elif (isinstance(origin, tuple) and origin[0] == "numpy") or name == "LinAlgError":
            found[name] = value
        elif callable(value) and not isinstance(value, type):
            is_ufunc = isinstance(value, np.ufunc)
            found[name] = _with_keywords(module, name, _port(name, value), is_ufunc)
    return found | {name: OWN[name] for name in OWN.keys() & wheel.names(module).keys()}
