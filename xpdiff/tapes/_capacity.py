"""How much memory is left for a tape, on the host or on a GPU."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import array_api_compat as compat

from xpdiff._core.arrays import Array
from xpdiff._core.errors import TapeError
from xpdiff._store.tape import Trajectory

# Asking the system takes longer than a short run, and this much is not worth refusing.
ALWAYS_FITS = 2**25
# The array's header and its place in a state, which outweigh a short iterate.
ARRAY_OVERHEAD = 200

# By cgroup version: the mount, the files of the limit and the use, and the reclaimable part of it.
CGROUP_V1 = ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file")
CGROUP_V2 = ("", "memory.max", "memory.current", "inactive_file")


def iterate_bytes(run: Trajectory) -> int:
    return int(math.prod(run.start[0].shape)) * run.space.itemsize


def check_fits(count: int, run: Trajectory, advice: str, held: int = 0) -> None:
    """Refuse to keep `count` iterates, `held` of them in memory already, if there is no room."""
    each = iterate_bytes(run) + ARRAY_OVERHEAD
    needed = count * each
    if needed > ALWAYS_FITS and needed > (room := held * each + available(run.start[0])):
        raise TapeError(
            f"A tape of {count:,} iterates takes {in_words(needed)} of memory, "
            f"and {in_words(room)} is available. {advice}"
        )


def in_words(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.1f} TB"


def available(array: Array) -> float:
    """The bytes left where `array` lives, or infinity if the system does not say."""
    # Each library keeps freed blocks in a pool, which the driver counts as taken.
    if compat.is_cupy_array(array):
        pool = sys.modules["cupy"].get_default_memory_pool()
        free = array.device.mem_info[0] + pool.free_bytes()
        return float(min(free, (pool.get_limit() or math.inf) - pool.used_bytes()))
    if compat.is_torch_array(array) and array.is_cuda:
        cuda, device = sys.modules["torch"].cuda, array.device
        pooled = cuda.memory_reserved(device) - cuda.memory_allocated(device)
        return float(cuda.mem_get_info(device)[0] + pooled)
    if compat.is_jax_array(array):
        stats = next(iter(array.devices())).memory_stats() or {}
        if "bytes_limit" in stats:
            return float(stats["bytes_limit"] - stats["bytes_in_use"])
    return available_on_host()


def available_on_host(root: Path = Path("/")) -> float:
    return max(0.0, min(_left_on_machine(root), *_left_in_cgroups(root), math.inf))


def _left_on_machine(root: Path) -> float:
    with suppress(OSError, KeyError):
        return _table(root / "proc/meminfo")["MemAvailable:"] * 1024
    with suppress(AttributeError, ValueError, OSError):  # macOS gives the total, Windows nothing.
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return math.inf


def _left_in_cgroups(root: Path) -> Iterator[int]:
    """The room under each limit that a container or a batch scheduler has set."""
    try:
        memberships = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for membership in memberships:
        _, controllers, name = membership.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, limit, usage, cache = CGROUP_V1 if controllers else CGROUP_V2
        group = PurePosixPath(name.lstrip("/"))
        for level in (group, *group.parents):
            folder = root / "sys/fs/cgroup" / mount / level
            with suppress(OSError, ValueError):  # No such level here, or the limit is "max".
                left = int((folder / limit).read_text()) - int((folder / usage).read_text())
                yield left + _table(folder / "memory.stat").get(cache, 0)


def _table(path: Path) -> dict[str, int]:
    return {name: int(value) for name, value, *_ in map(str.split, path.read_text().splitlines())}
