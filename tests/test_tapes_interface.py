"""Every tape gives back the states that it was given, driven as the reverse sweep drives it."""

import tracemalloc
from collections import Counter
from dataclasses import FrozenInstanceError
from functools import cache
from itertools import islice
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from xpdiff._api.bound import Bound
from xpdiff._api.identity import Identity
from xpdiff._core.arrays import Space
from xpdiff._core.errors import InputError, InputTypeError, TapeError
from xpdiff._store.tape import Trajectory
from xpdiff.tapes import HDF5, Checkpoints, Memory, _capacity, _spool
from xpdiff.terms import Distance

IDENTITY = Identity(Bound.of(Distance(0.0), None), None)
quick = settings(max_examples=60, derandomize=True, deadline=None, database=None)


class Counting:
    """A run whose iterate x_k is k, and which notes what is asked of it."""

    def __init__(self, planned=None, width=2, size=1, stride=1.0):
        self.taken, self.observed, self.stride = 0, [], stride
        x0 = np.zeros(size)
        self.trajectory = Trajectory(
            Space.of(x0), (x0,) * width, self.step, self.observe, {"step": stride}, planned
        )

    def step(self, state, k):
        assert state[0][0] == pytest.approx(k * self.stride)
        self.taken += 1
        return (state[0] + self.stride, *state[:-1])

    def observe(self, k, x):
        self.observed.append((k, x[0]))


def opened(tape):
    return tape._open(IDENTITY)


def numbers(states):
    return [tuple(x[0] for x in state) for state in states]


def expected(steps, width=2):
    return [tuple(max(k - lag, 0) for lag in range(width)) for k in reversed(range(steps))]


@pytest.fixture(params=["memory", "hdf5", "checkpoints"])
def tape(request, tmp_path):
    return {
        "memory": Memory(),
        "hdf5": HDF5(tmp_path / "run.tape", segment_size=4),
        "checkpoints": Checkpoints(3),
    }[request.param]


@pytest.mark.parametrize("width", [1, 2])
@pytest.mark.parametrize("steps", [0, 1, 3, 4, 5, 13])
def test_states_come_back_in_reverse(tape, steps, width):
    run = Counting(steps, width)
    with opened(tape) as recording:
        recording.begin(run.trajectory)
        assert numbers([recording.advance(steps)]) == expected(steps + 1, width)[:1]
        assert numbers(recording.backwards()) == expected(steps, width)
    assert run.observed == [(k, k) for k in range(1, steps + 1)]


def test_a_run_of_unknown_length_may_go_on_after_a_walk_back(tape):
    run = Counting()
    with opened(tape) as recording:
        recording.begin(run.trajectory)
        for steps in (2, 2, 9, 10, 23):
            assert recording.advance(steps)[0] == steps
            assert numbers(islice(recording.backwards(), 1)) == expected(steps)[:1]
            assert numbers(recording.backwards()) == expected(steps)
    assert run.observed == [(k, k) for k in range(1, 24)]


def test_beginning_again_drops_the_first_run(tape):
    with opened(tape) as recording:
        recording.begin(Counting(stride=7.0).trajectory)
        recording.advance(14)
        recording.begin(Counting().trajectory)
        recording.advance(6)
        assert numbers(recording.backwards()) == expected(6)


@pytest.mark.parametrize("kind", ["hdf5", "checkpoints"])
def test_memory_is_flat_in_the_steps(kind, tmp_path):
    def peak(steps):
        on_disk = HDF5(tmp_path / str(steps), segment_size=25)
        run = Counting(steps, size=4000)
        tracemalloc.start()
        with opened(on_disk if kind == "hdf5" else Checkpoints(20)) as recording:
            recording.begin(run.trajectory)
            recording.advance(steps)
            assert sum(1 for _ in recording.backwards()) == steps
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    peak(1)  # Imports.
    # Five segments' worth, where keeping all would take twenty.
    assert peak(500) < 5 * 25 * 4000 * 8 + 400_000


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: Checkpoints(0), InputError, "states must be at least 1"),
        (lambda: Checkpoints(2.5), InputTypeError, "states must be an integer"),
        (lambda: Checkpoints(True), InputTypeError, "states must be an integer"),
        (lambda: HDF5(None), InputTypeError, "path must name a folder"),
        (lambda: HDF5(""), InputError, "path is empty"),
        (lambda: HDF5("a", segment_size=0), InputError, "segment_size must be at least 1"),
        (lambda: setattr(Checkpoints(np.int64(2)), "states", 3), FrozenInstanceError, "states"),
    ],
)
def test_bad_settings_are_named(make, error, message):
    with pytest.raises(error, match=message):
        make()


# The binomial schedule


@cache
def fewest_steps(length, slots):
    """To visit `length` states in reverse, found by trying every place for the next checkpoint."""
    if length == 1 or slots == 1:
        return length * (length - 1) // 2
    return min(
        m + fewest_steps(m, slots) + fewest_steps(length - m, slots - 1) for m in range(1, length)
    )


@quick
@given(steps=st.integers(1, 90), states=st.integers(1, 12), planned=st.booleans())
def test_checkpoints_take_the_fewest_steps_possible(steps, states, planned):
    run = Counting(steps if planned else None)
    with opened(Checkpoints(states)) as recording:
        recording.begin(run.trajectory)
        recording.advance(steps)
        assert numbers(recording.backwards()) == expected(steps)
    assert run.taken == fewest_steps(steps, states) + (1 if planned else steps)


@quick
@given(
    states=st.integers(1, 8),
    planned=st.none() | st.integers(0, 60),
    moves=st.lists(st.tuples(st.integers(0, 30), st.integers(0, 100)), max_size=4),
)
def test_checkpoints_keep_to_their_slots_in_any_order_of_calls(states, planned, moves):
    steps = 0
    with opened(Checkpoints(states)) as recording:
        recording.begin(Counting(planned).trajectory)
        for further, back in moves:
            steps += further
            recording.advance(steps)
            for state, wanted in zip(recording.backwards(), expected(steps)[:back], strict=False):
                assert numbers([state]) == [wanted]
                assert len(recording._saved) <= states


# Memory that is not there


@pytest.fixture
def one_gigabyte(monkeypatch):
    monkeypatch.setattr(_capacity, "available", lambda array: 1e9)


@pytest.mark.usefixtures("one_gigabyte")
def test_memory_refuses_a_planned_run_before_its_first_step():
    run = Counting(5000, size=100_000)
    message = r"5,000 iterates takes 4 GB .* 1 GB is available.*HDF5.*Checkpoints.*Inexact"
    with opened(Memory()) as recording, pytest.raises(TapeError, match=message):
        recording.begin(run.trajectory)
    assert run.taken == 0


@pytest.mark.usefixtures("one_gigabyte")
@pytest.mark.parametrize("tape", [Memory(), Checkpoints(5000)])
def test_a_run_of_unknown_length_is_refused_when_it_outgrows_memory(tape, monkeypatch):
    monkeypatch.setattr(_capacity, "ARRAY_OVERHEAD", 10**7)
    with opened(tape) as recording:
        recording.begin(Counting().trajectory)
        assert recording.advance(10)[0] == 10
        with pytest.raises(TapeError, match="200 iterates takes 2 GB"):
            list(recording.advance(200) and recording.backwards())


V1, V2 = "sys/fs/cgroup/memory", "sys/fs/cgroup"


@pytest.mark.parametrize(
    ("files", "left"),
    [
        ({}, 8192),
        ({"proc/self/cgroup": "0::/\n", f"{V2}/memory.max": "max\n"}, 8192),
        (
            {
                "proc/self/cgroup": "0::/job/step\n",
                f"{V2}/job/memory.max": "5000\n",
                f"{V2}/job/memory.current": "3000\n",
                f"{V2}/job/memory.stat": "anon 2500\ninactive_file 400\n",
            },
            2400,
        ),
        (
            {
                "proc/self/cgroup": "5:cpu:/\n4:memory:/docker/abc\n",
                f"{V1}/memory.limit_in_bytes": "5000\n",
                f"{V1}/memory.usage_in_bytes": "1000\n",
                f"{V1}/memory.stat": "total_inactive_file 100\n",
            },
            4100,
        ),
    ],
    ids=["machine", "no limit", "limit on a parent group", "cgroup v1 in a container"],
)
def test_available_memory_minds_container_limits(files, left, tmp_path):
    for name, text in (files | {"proc/meminfo": "MemTotal: 16 kB\nMemAvailable: 8 kB\n"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert _capacity.available_on_host(tmp_path) == left


def test_available_memory_on_a_gpu_counts_the_pool(monkeypatch):
    pool = SimpleNamespace(free_bytes=lambda: 20, get_limit=lambda: 0, used_bytes=lambda: 70)
    cupy = SimpleNamespace(get_default_memory_pool=lambda: pool)
    monkeypatch.setattr(_capacity, "sys", SimpleNamespace(modules={"cupy": cupy}))
    monkeypatch.setattr(_capacity.compat, "is_cupy_array", lambda array: True)
    array = SimpleNamespace(device=SimpleNamespace(mem_info=(300, 1000)))
    assert _capacity.available(array) == 320
    pool.get_limit = lambda: 100
    assert _capacity.available(array) == 30


# Traffic to the disk


def test_iterates_leave_the_device_once_a_segment(tmp_path, monkeypatch):
    copies = Counter()
    monkeypatch.setattr(_spool, "to_host", lambda block: copies.update([len(block)]) or block)
    with opened(HDF5(tmp_path, segment_size=10)) as recording:
        recording.begin(Counting().trajectory)
        for steps in range(35):
            recording.advance(steps)
    assert copies == {10: 3, 5: 1}


def test_slow_steps_are_committed_before_a_segment_is_full(tmp_path, monkeypatch):
    run = Counting()
    monkeypatch.setattr(_spool, "time", SimpleNamespace(monotonic=lambda: 11.0 * run.taken))
    with opened(HDF5(tmp_path)) as recording:
        recording.begin(run.trajectory)
        recording.advance(6)
    names = sorted(path.name for path in tmp_path.glob("0*.h5"))
    assert names == ["000000000-000000003.h5", "000000004-000000006.h5"]


def test_settings_that_backed_off_replace_the_stored_ones(tmp_path):
    tape = HDF5(tmp_path, segment_size=4)
    for stride, steps, stored in [(7.0, 14, None), (1.0, 5, {"step": 7.0})]:
        with opened(tape) as recording:
            assert recording.stored_settings() == stored
            recording.begin(Counting(stride=stride).trajectory)
            assert recording.advance(steps)[0] == stride * steps
    with opened(tape) as recording:
        assert recording.stored_settings() == {"step": 1.0}
    assert len(list(tmp_path.glob("0*.h5"))) == 2


@pytest.mark.parametrize("deletions", range(5))
def test_dropping_old_segments_can_be_cut_off_anywhere(deletions, tmp_path, monkeypatch):
    tape = HDF5(tmp_path, segment_size=4)
    with opened(tape) as recording:
        recording.begin(Counting().trajectory)
        recording.advance(14)

    unlink, allowed = type(tmp_path).unlink, iter(range(deletions))

    def cut_off(path, missing_ok=False):
        if path.suffix == ".h5" and next(allowed, None) is None:
            raise KeyboardInterrupt
        unlink(path, missing_ok)

    with monkeypatch.context() as patch:
        patch.setattr(type(tmp_path), "unlink", cut_off)
        with opened(tape) as recording, pytest.raises(KeyboardInterrupt):
            recording.begin(Counting(stride=7.0).trajectory)

    with opened(tape) as recording:
        assert recording.stored_settings() == {"step": 1.0}
        recording.begin(Counting().trajectory)
        recording.advance(14)
        assert numbers(recording.backwards()) == expected(14)
