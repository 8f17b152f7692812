"""Flip single bits of stored files at random, and see what the same call then does.

python tools/flip_bits.py --flips 1000
"""

import argparse
import faulthandler
import random
import shutil
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import xpdiff as xd

TESTS = Path(__file__).parent.parent / "tests"
sys.path.append(str(TESTS))
import stored_cases as cases  # noqa: E402

FILES = ["rich-version2.tape", "rich-version1.tape", "rich-version2.h5", "rich-version1.h5"]
# The history on file has this many entries, and the call adds one.
STORED = 4
SOUND = {"same result", "refused"}


def call(path):
    """What the call finds, and what it reports of the earlier steps."""
    if path.is_dir():
        return cases.differentiate(cases.RICH_TAPE, xd.tapes.HDF5(path), steps=27).tobytes(), None
    tuned = xd.tune(**cases.RICH_HISTORY, path=path, max_steps=STORED)
    found = tuned.u.tobytes(), tuned.loss, tuned.status, tuned.history[-1].u.tobytes()
    steps = tuned.history[:STORED]
    return found, [(s.u.tobytes(), s.loss, s.holdout, s.gradient_norm, s.seconds) for s in steps]


def flip(path, rng):
    files = sorted(path.glob("*.h5")) if path.is_dir() else [path]
    [file] = rng.choices(files, [file.stat().st_size for file in files])
    content = bytearray(file.read_bytes())
    content[rng.randrange(len(content))] ^= 1 << rng.randrange(8)
    file.write_bytes(content)


def on_copy(name, action):
    source = TESTS / "files" / name
    with tempfile.TemporaryDirectory() as folder:
        copy = shutil.copytree if source.is_dir() else shutil.copy
        return action(Path(copy(source, Path(folder, name))))


def survey(name, flips, rng):
    expected = on_copy(name, call)

    def outcome(path):
        flip(path, rng)
        faulthandler.dump_traceback_later(60, exit=True)
        try:
            found = call(path)
        except xd.XpdiffError:
            return "refused"
        except Exception as error:
            return type(error).__name__
        if found[0] != expected[0]:
            return "another result"
        return "same result" if found == expected else "same result, another record of old steps"

    return Counter(on_copy(name, outcome) for _ in range(flips))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("files", nargs="*", default=FILES, help="names in tests/files")
    parser.add_argument("--flips", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    warnings.simplefilter("error")
    failed = False
    for name in args.files:
        counts = survey(name, args.flips, random.Random(args.seed))
        print(f"{name}:", "; ".join(f"{count} {what}" for what, count in counts.most_common()))
        # A history of version 1 has no checksum, so its numbers can change unnoticed.
        lenient = name == "rich-version1.h5"
        failed |= any(what not in SOUND and not (lenient and "another" in what) for what in counts)
    return failed


if __name__ == "__main__":
    sys.exit(main())
