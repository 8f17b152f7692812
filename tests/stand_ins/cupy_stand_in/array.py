"""The array, and the rules by which NumPy's functions run on it."""

import operator
import sys
from types import SimpleNamespace

import numpy as np

from cupy_stand_in import count, count_product, open_counts
from cupy_stand_in.cuda import Device, current, pool

SCALARS = (bool, int, float, complex, np.generic)


class ndarray:
    __slots__ = ("__weakref__", "_host", "_id")
    __module__ = "cupy"
    __array_priority__ = 100
    __hash__ = None

    device = property(lambda self: Device(self._id))
    data = property(lambda self: SimpleNamespace(ptr=Pointer.to(self._host), device_id=self._id))

    def get(self, stream=None, order="C", out=None, blocking=True):
        host = self._read()
        if out is None:
            return np.array(host, order=order)
        out[...] = host
        return out

    def set(self, arr, stream=None):
        self[...] = upload(arr)

    def _read(self):
        count("waits")
        count("downloaded_bytes", self._host.nbytes)
        return self._host

    def copy(self, order="C"):
        """The copy is on the current device, wherever the original is."""
        return wrap(self._host.copy(order))

    def __array__(self, dtype=None, copy=None):
        raise TypeError("A CuPy array is not converted to NumPy implicitly. Call .get().")

    def __array_ufunc__(self, ufunc, method, *inputs, **options):
        function = getattr(sys.modules["cupy"], ufunc.__name__, None)
        if function is None or method != "__call__":
            return NotImplemented
        return function(*inputs, **options)

    def __array_function__(self, function, types, args, kwargs):
        module = sys.modules.get(function.__module__.replace("numpy", "cupy"))
        ours = getattr(module, function.__name__, None)
        if ours is None or not all(issubclass(each, ndarray) for each in types):
            return NotImplemented
        return ours(*args, **kwargs)

    def __dlpack_device__(self):
        return 2, self._id

    def __dlpack__(self, *, stream=None, max_version=None, dl_device=None, copy=None):
        if dl_device != (1, 0) or copy is False:
            raise BufferError("The stand-in exports only a copy on the host.")
        return self.get().__dlpack__(max_version=max_version)

    def __reduce__(self):
        return upload, (self.get(),)

    def __copy__(self):
        return self.copy()

    def __deepcopy__(self, memo):
        with self.device:
            return self.copy()

    def __len__(self):
        return len(self._host)

    def __iter__(self):
        return map(self.__getitem__, range(len(self._host)))

    def __getitem__(self, key):
        key, is_basic = _index(key)
        if is_basic:
            return _view(self._host[key], self._id)
        return wrap(unwrap(self)[key])

    def __setitem__(self, key, value):
        if isinstance(value, np.ndarray) and value.ndim == 0:
            value = value[()]
        count("operations")
        with np.errstate(all="ignore"):
            unwrap(self)[_index(key)[0]] = operand(value)


class Pointer(int):
    """An address, by which the stand-in's cuSPARSE finds the array again."""

    @classmethod
    def to(cls, host):
        pointer = cls(host.ctypes.data)
        pointer.host = host
        return pointer


def _view(host, device):
    array = ndarray()
    array._host, array._id = host, device
    return array


def wrap(result):
    """NumPy's result, on the current device. A NumPy scalar becomes a 0-d array."""
    if isinstance(result, np.generic):
        result = np.asarray(result)
    if isinstance(result, np.ndarray):
        if open_counts:
            count("operations")
        pool._track(result)
        return _view(result, current.id)
    if isinstance(result, tuple | list):
        return getattr(result, "_make", type(result))(map(wrap, result))
    return result


def unwrap(value):
    """An argument of a function, as NumPy needs it."""
    if isinstance(value, ndarray):
        if value._id != current.id:
            raise ValueError(f"The array is on device {value._id}, but {current.id} is current.")
        return value._host
    if isinstance(value, tuple | list):
        return [*map(unwrap, value)] if isinstance(value, list) else (*map(unwrap, value),)
    if hasattr(type(value), "__array__") and not isinstance(value, np.generic):
        raise TypeError(f"Unsupported type {type(value)}")
    return value


def operand(value):
    """An argument of an elementwise kernel: an array on this device or a scalar, not a list."""
    if isinstance(value, ndarray):
        return unwrap(value)
    if isinstance(value, SCALARS):
        return value
    raise TypeError(f"Unsupported type {type(value)}")


def upload(value, dtype=None, order="K", ndmin=0):
    host = np.array(value, dtype, order=order, ndmin=ndmin)
    if host.dtype.kind not in "biufc":
        raise ValueError(f"Unsupported dtype {host.dtype}")
    count("uploaded_bytes", host.nbytes)
    return wrap(host)


def _index(key):
    """The key for NumPy, and whether it selects a view. Indices on the host are uploaded."""
    parts, is_basic, has_ellipsis = [], True, False
    for part in key if isinstance(key, tuple) else (key,):
        if isinstance(part, list | np.ndarray):
            part = upload(part, None if np.size(part) else int)
        if isinstance(part, ndarray):
            part, is_basic = unwrap(part), False
            count("waits", part.dtype == bool)
        elif isinstance(part, slice):
            ends = (part.start, part.stop, part.step)
            part = slice(*(int(end) if isinstance(end, ndarray) else end for end in ends))
        has_ellipsis |= part is ...
        parts.append(part)
    # With an ellipsis, NumPy gives a 0-d view where it would give a scalar.
    return (*parts,) if has_ellipsis else (*parts, ...), is_basic


def on_device(function, *, waits=False, take=unwrap):
    """`function` as a kernel, which never warns, and takes arrays of the current device only."""
    quiet = np.errstate(all="ignore")(function)

    def kernel(*args, **kwargs):
        hosts = [*map(take, args)]
        result = quiet(*hosts, **{name: unwrap(value) for name, value in kwargs.items()})
        if waits:
            count("waits")
        if kwargs.get("out") is not None:
            count("operations")
            return kwargs["out"]
        is_in_place = hosts and result is hosts[0] and type(args[0]) is ndarray
        return args[0] if is_in_place else wrap(result)

    return kernel


def reshaping(function):
    """A function that needs no kernel, and works from any device, if it can return a view."""

    def view(array, *args, **kwargs):
        if not isinstance(array, ndarray):
            raise TypeError(f"Unsupported type {type(array)}")
        result = function(array._host, *args, **kwargs)
        if result.size == 0 or np.may_share_memory(result, array._host):
            return _view(result, array._id)
        unwrap(array)
        return wrap(result)

    return view


def product(function):
    def counted(*args, **kwargs):
        arrays = [each for each in args if isinstance(each, np.ndarray)]
        if open_counts and arrays:
            count_product(max(arrays, key=np.size).shape)
            count("strided_copies", sum(a.ndim == 2 and not a.flags.forc for a in arrays))
        return function(*args, **kwargs)

    return counted


def _binary(function, reflected=False):
    kernel = on_device(function, take=operand)

    def method(self, other):
        if not isinstance(other, (ndarray, *SCALARS, np.ndarray, list, tuple)):
            return NotImplemented
        return kernel(other, self) if reflected else kernel(self, other)

    return method


def _reading(name):
    return lambda self, *args: getattr(self._read(), name)(*args)


def _define(names, make):
    for name in names.split():
        setattr(ndarray, name, make(name))


_OPERATORS = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "and", "or", "xor")
for _name in (*_OPERATORS, "lshift", "rshift"):
    setattr(ndarray, f"__{_name}__", _binary(getattr(operator, f"__{_name}__")))
    setattr(ndarray, f"__r{_name}__", _binary(getattr(operator, f"__{_name}__"), reflected=True))
    setattr(ndarray, f"__i{_name}__", _binary(getattr(operator, f"__i{_name}__")))
ndarray.__matmul__ = _binary(product(np.matmul))
ndarray.__rmatmul__ = _binary(product(np.matmul), reflected=True)

_define("__eq__ __ne__ __lt__ __le__ __gt__ __ge__", lambda name: _binary(getattr(operator, name)))
_define("__neg__ __pos__ __abs__ __invert__", lambda name: on_device(getattr(operator, name)))
_define("__bool__ __int__ __float__ __complex__ __format__ __repr__ __str__", _reading)
_define("item tolist tobytes", _reading)
_define(
    "shape dtype ndim size nbytes itemsize strides flags",
    lambda name: property(operator.attrgetter(f"_host.{name}")),
)
_define("T mT real imag", lambda name: property(reshaping(operator.attrgetter(name))))
_define(
    "reshape ravel transpose swapaxes squeeze diagonal view",
    lambda name: reshaping(getattr(np.ndarray, name)),
)
_define(
    "all any argmax argmin argpartition argsort astype clip conj conjugate cumprod cumsum fill "
    "flatten max mean min partition prod repeat round searchsorted sort std sum take trace var",
    lambda name: on_device(getattr(np.ndarray, name)),
)
_define("nonzero compress", lambda name: on_device(getattr(np.ndarray, name), waits=True))
ndarray.dot = on_device(product(np.dot))
