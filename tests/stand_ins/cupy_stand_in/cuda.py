"""Two devices and their memory."""

import threading
import weakref

from cupy_stand_in import count

DEVICES = 2
MEMORY = 16 * 2**30


class _Current(threading.local):
    id = 0


current = _Current()


class OutOfMemoryError(MemoryError):
    pass


class CUDARuntimeError(RuntimeError):
    pass


class Device:
    __module__ = "cupy.cuda.device"
    __hash__ = None

    def __init__(self, device=None):
        self.id = current.id if device is None else int(device)
        self._outer = threading.local()

    def __int__(self):
        return self.id

    def __eq__(self, other):
        return isinstance(other, Device) and other.id == self.id

    def __repr__(self):
        return f"<CUDA Device {self.id}>"

    def __reduce__(self):
        return Device, (self.id,)

    def __enter__(self):
        vars(self._outer).setdefault("ids", []).append(current.id)
        return self.use()

    def __exit__(self, *error):
        current.id = self._outer.ids.pop()

    def use(self):
        if not 0 <= self.id < DEVICES:
            raise CUDARuntimeError("cudaErrorInvalidDevice: invalid device ordinal")
        current.id = self.id
        return self

    def synchronize(self):
        count("waits")

    @property
    def mem_info(self):
        return MEMORY - pool._held[self.id], MEMORY

    compute_capability = "00"


class Stream:
    ptr = 0

    def __init__(self, null=False, non_blocking=False):
        pass

    def __enter__(self):
        return self

    def __exit__(self, *error):
        pass

    def synchronize(self):
        count("waits")


Stream.null = Stream(null=True)


class MemoryPool:
    """Keeps what arrays have freed. As in CuPy, each method speaks of the current device."""

    def __init__(self):
        self._used, self._held, self._limit = ([0] * DEVICES for _ in range(3))
        self._blocks = {}

    def _track(self, host):
        """Charge the current device for the memory under `host`, until it is freed."""
        while hasattr(host.base, "base"):
            host = host.base
        key, device, size = id(host), current.id, host.nbytes
        if key in self._blocks:
            return
        if self._used[device] + size > (self._limit[device] or MEMORY):
            raise OutOfMemoryError(f"Out of memory allocating {size:,} bytes.")

        def free(_):
            del self._blocks[key]
            self._used[device] -= size

        self._blocks[key] = weakref.ref(host, free)
        self._used[device] += size
        self._held[device] = max(self._held[device], self._used[device])

    def used_bytes(self):
        return self._used[current.id]

    def total_bytes(self):
        return self._held[current.id]

    def free_bytes(self):
        return self.total_bytes() - self.used_bytes()

    def free_all_blocks(self):
        self._held[current.id] = self.used_bytes()

    def get_limit(self):
        return self._limit[current.id]

    def set_limit(self, size=None, fraction=None):
        self._limit[current.id] = int(size or (fraction or 0) * MEMORY)


pool = MemoryPool()

RUNTIME = {
    "CUDARuntimeError": CUDARuntimeError,
    "is_hip": False,
    "deviceSynchronize": lambda: count("waits"),
    "driverGetVersion": lambda: 0,
    "runtimeGetVersion": lambda: 0,
    "getDevice": lambda: current.id,
    "setDevice": lambda device: Device(device).use(),
    "getDeviceCount": lambda: DEVICES,
    "getDeviceProperties": lambda device: {
        "name": b"NumPy stand-in (not a GPU)",
        "totalGlobalMem": MEMORY,
        "major": 0,
        "minor": 0,
    },
    "memGetInfo": lambda: Device().mem_info,
}
