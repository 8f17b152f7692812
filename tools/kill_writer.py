"""Kill the writer of an HDF5 tape at random moments, and check every rerun bit for bit.

python tools/kill_writer.py --kills 200
"""

import argparse
import multiprocessing
import random
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import h5py
import numpy as np

import xpdiff as xd

STEPS = 300
# Short segments keep the writer busy with files, which is where a kill could do harm.
SEGMENT_SIZE = 8


def differentiate(tape):
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((40, 2000)), rng.choice([-1, 1], 40)
    problem = xd.terms.Logistic(A, b) + xd.terms.Ridge(xd.Param("u"))
    u, r = rng.uniform(0.1, 0.2, 2000), rng.standard_normal(2000)
    # Slow enough that the last iterates still differ from each other.
    solver = xd.solvers.HeavyBall(step=1e-3, momentum=0.9)
    mode = xd.Exact(tape=tape)
    result = xd.vjp(problem, u, r, solver=solver, steps=STEPS, mode=mode)
    return result.value.tobytes(), result.solution.x.tobytes()


def write(path):
    return differentiate(xd.tapes.HDF5(path, segment_size=SEGMENT_SIZE))


def stored_iterates(path):
    with h5py.File(path / "tape.h5") as file:
        return file["iterates"][...].tobytes()


def writer(path, started):
    started.send(True)
    write(path)


def kill_after(seconds, path):
    """Start a writer and kill it. Return False if it had ended by then."""
    context = multiprocessing.get_context("spawn")
    started, signal = context.Pipe(duplex=False)
    process = context.Process(target=writer, args=(path, signal))
    process.start()
    signal.close()
    started.recv()
    process.join(seconds)
    process.kill()
    process.join()
    if process.exitcode > 0:
        sys.exit("The writer failed by itself.")
    return process.exitcode != 0


def moment(path):
    """When the kill came, as far as the folder shows."""
    if any(path.glob("*.partial")):
        return "while writing a file"
    if any(path.glob(f"*-{STEPS:09d}.h5")):
        return "after the last segment"
    return "between segments" if any(path.glob("*.h5")) else "before the first segment"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    rng = random.Random(args.seed)

    in_memory = differentiate(xd.tapes.Memory())
    with tempfile.TemporaryDirectory() as scratch:
        begun = time.perf_counter()
        write(Path(scratch))
        duration = time.perf_counter() - begun
        unbroken = in_memory, stored_iterates(Path(scratch))

    moments, same = Counter(), 0
    while moments.total() < args.kills:
        with tempfile.TemporaryDirectory() as scratch:
            path = Path(scratch, "run.tape")
            if kill_after(rng.uniform(0, duration), path):
                moments[moment(path)] += 1
                rerun = write(path), stored_iterates(path)
                same += rerun == unbroken and not any(path.glob("*.partial"))

    for name, count in moments.most_common():
        print(f"{count:4} kills {name}")
    print(f"{same} of {args.kills} reruns gave the same bits as an unbroken run.")
    return same != args.kills


if __name__ == "__main__":
    sys.exit(main())
