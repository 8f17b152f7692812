"""Puts one question to all the shards of a term, wherever they are.

Each shard is a future, so the scheduler rebuilds it when it is lost and frees it with the term.
Questions are not tasks, which cost several times as much. They are broadcast, and each worker
answers for the shards that it holds.
"""

import asyncio
import time
import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from types import NoneType
from typing import Any, TypeAlias

from xpdiff._core.arrays import Array
from xpdiff._core.errors import InputError, InputTypeError, XpdiffError
from xpdiff._core.optional import require
from xpdiff.dask._shard import Shard

distributed = require("distributed", "dask", "xpdiff.dask")

Question: TypeAlias = Callable[[Shard], Any]

_MOST_ATTEMPTS = 10
_MOST_REPLY_BYTES = 64 * 2**20


class Shards:
    """The shards of one term, by their position in the user's data.

    Attributes:
        digests: Each shard's hash, as it first answered.
    """

    def __init__(self, client: Any, futures: dict[int, Any], digests: dict[int, str]) -> None:
        self._client, self._futures, self.digests = client, futures, digests

    @classmethod
    def once_loaded(cls, client: Any, futures: Sequence[Any]) -> "Shards":
        """Wait for the futures, and leave out those that found no rows."""
        for index, future in enumerate(futures):
            if error := future.exception():
                client.cancel(futures)
                raise _blame(f"Shard {index} could not be loaded", error) from error
        return cls(client, {i: f for i, f in enumerate(futures) if f.type is not NoneType}, {})

    def __reduce__(self) -> tuple[Any, ...]:
        keys = {index: future.key for index, future in self._futures.items()}
        return _reconnect, (self._client.scheduler.address, keys, self.digests)

    def ask(self, question: Question) -> dict[int, Any]:
        """Each shard's answer, in one round trip."""
        return self._ask(question, list(self._futures))

    def total(self, question: Question, nbytes: int) -> Array:
        """The sum of answers of about `nbytes` each, in the order of the shards."""
        indices, total = list(self._futures), 0
        # Many large answers come in waves, so that the client never holds them all.
        wave = max(1, _MOST_REPLY_BYTES // nbytes)
        for first in range(0, len(indices), wave):
            total = sum(self._ask(question, indices[first : first + wave]).values(), total)
        return total

    def _ask(self, question: Question, indices: list[int]) -> dict[int, Any]:
        answers: dict[int, Any] = {}
        missing, trouble = indices, None
        for attempt in range(_MOST_ATTEMPTS):
            if attempt:
                # The scheduler may take a moment to notice a loss.
                time.sleep(0.002 * 2**attempt)
                self._await_rebuild(missing)
            for reply in self._broadcast(question, missing):
                if isinstance(reply, OSError):
                    trouble = reply
                elif isinstance(reply, BaseException):
                    raise reply
                else:
                    answers |= self._verified(reply)
            if not (missing := [index for index in indices if index not in answers]):
                return {index: answers[index] for index in indices}
        raise XpdiffError(
            f"No worker answered for the shards {missing} in {_MOST_ATTEMPTS} attempts. "
            "The workers' logs may show that they ran out of memory."
        ) from trouble

    def _broadcast(self, question: Question, indices: list[int]) -> list[Any]:
        if self._client.status in ("closing", "closed"):
            raise XpdiffError("The Dask client of this Sharded term is closed. Build it anew.")
        keys = {index: self._futures[index].key for index in indices}
        return list(self._client.run(_answer, question, keys, on_error="return").values())

    def _verified(self, reply: dict[int, tuple[str, Any]]) -> dict[int, Any]:
        for index, (digest, _) in reply.items():
            if self.digests.setdefault(index, digest) != digest:
                raise XpdiffError(
                    f"Shard {index} was lost, and came back with other data. "
                    "A loader must return the same rows every time."
                )
        return {index: answer for index, (_, answer) in reply.items()}

    def _await_rebuild(self, indices: list[int]) -> None:
        # A fold that itself runs on a worker must give up its thread to the loader.
        with suppress(ValueError):
            distributed.secede()
        for index in indices:
            try:
                self._client.submit(bool, self._futures[index], pure=False).result()
            except Exception as error:
                # Never an InputError, which `tune` would take for a bad u and step around.
                raise XpdiffError(
                    f"Shard {index} was lost and could not be rebuilt: {error!r}"
                ) from error


def current_client() -> Any:
    """The open client of this process or worker, or None."""
    with suppress(ValueError):
        if (client := distributed.get_client()).status != "closed":
            return client
    return None


def _reconnect(address: str, keys: dict[int, Any], digests: dict[int, str]) -> Shards:
    """A copy in another process, such as one of joblib's, borrows the original's shards."""
    client = current_client()
    is_connected = client and client.scheduler.address == address
    if not is_connected:
        client = distributed.Client(address, set_as_default=False)
    copy = Shards(client, {i: distributed.Future(key, client) for i, key in keys.items()}, digests)
    if not is_connected:
        # joblib's processes outlive the cluster, and an open client would keep calling it.
        weakref.finalize(copy, client.close)
    return copy


async def _answer(
    question: Question, keys: dict[int, Any], dask_worker: Any
) -> dict[int, tuple[str, Any]]:
    """Runs on every worker, with as many shards at once as that has threads."""
    waiting, reply = iter(keys.items()), {}

    async def work() -> None:
        for index, key in waiting:
            if shard := dask_worker.data.get(key):
                # Not the worker's own pool: that may be full of folds that wait for this answer.
                reply[index] = shard.digest, await asyncio.to_thread(_put, question, index, shard)

    await asyncio.gather(*(work() for _ in range(dask_worker.state.nthreads)))
    return reply


def _put(question: Question, index: int, shard: Shard) -> Any:
    try:
        with shard.lock:
            return question(shard)
    except Exception as error:
        raise _blame(f"Shard {index} failed", error) from error


def _blame(what: str, error: Exception) -> XpdiffError:
    if isinstance(error, InputError | InputTypeError):
        return type(error)(f"{what}: {error}")
    return XpdiffError(f"{what}: {type(error).__name__}: {error}")
