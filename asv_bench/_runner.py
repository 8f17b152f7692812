"""Drives asv in the current Python environment, so that only xpdiff differs between commits."""

import math
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from asv.commands.compare import unroll_result
from asv.commands.publish import Publish
from asv.commands.run import Run
from asv.config import Config
from asv.console import log
from asv.machine import Machine, MachineCollection
from asv.results import iter_results_for_machine_and_hash
from asv.util import UserError

from asv_bench import _history as history
from asv_bench._errors import BenchError

FOLDER = Path(__file__).resolve().parent
# Results never leave the checkout, so the machine needs no name of its own.
MACHINE = "local"

log.enable()  # Once only: each call adds a handler.


class Runner:
    """Runs the benchmarks that match any of `patterns`, and keeps asv's files in `store`."""

    def __init__(self, store: Path, patterns: Sequence[str] | None) -> None:
        self._store, self._patterns = store, patterns
        self._machine_file = str(store / "machine.json")
        store.mkdir(parents=True, exist_ok=True)
        description = Machine.get_defaults() | {"machine": MACHINE}
        MachineCollection.save(MACHINE, description, _path=self._machine_file)

    def working_tree(self, *, smoke: bool = False) -> bool:
        """Print the results for the code as it stands. False if a benchmark raised."""
        return self._run(self._config(), history.ROOT, smoke=smoke)

    def commit(self, commit: str) -> bool:
        """Store the results that a commit lacks. False if a benchmark raised."""
        config = self._config()
        config.branches = [commit]  # This is where asv looks for results that it can skip.
        with history.exported(commit) as source:
            return self._run(
                config, source, set_commit_hash=commit, skip_successful=True, record_samples=True
            )

    def least_values(self, commit: str) -> dict[str, float]:
        """Each stored case's least sample, by a name such as `cost.Size.time_f('GD', 200)`."""
        least = {}
        for result in iter_results_for_machine_and_hash(
            self._config().results_dir, MACHINE, commit
        ):
            for key in result.get_all_result_keys():
                params = result.get_result_params(key)
                values = result.get_result_value(key, params)
                samples = result.get_result_samples(key, params)
                for case, value, timings in unroll_result(key, params, values, samples):
                    if value is not None and not math.isnan(value):  # Neither failed nor skipped.
                        least[case] = min(timings or [value])
        return least

    def publish(self) -> Path:
        """Make a site of the stored results, and return its folder."""
        config = self._config()
        with _plain_errors():
            Publish.run(config, pull=False)
        return Path(config.html_dir)

    def _config(self) -> Config:
        config = Config.load(str(FOLDER / "asv.conf.json"))
        config.repo, config.benchmark_dir = str(history.ROOT), str(FOLDER / "benchmarks")
        config.env_dir, config.results_dir, config.html_dir = (
            str(self._store / name) for name in ("env", "results", "html")
        )
        return config

    def _run(self, config: Config, source: Path, *, smoke: bool = False, **options: Any) -> bool:
        _set_environment(source, smoke)
        with _plain_errors():
            status = Run.run(
                config,
                bench=self._patterns,
                env_spec=["existing:same"],
                machine=MACHINE,
                _machine_file=self._machine_file,
                # Each case has its own process, and importing takes longer than most cases.
                launch_method="forkserver" if sys.platform == "linux" else "spawn",
                show_stderr=True,
                quick=smoke,
                **options,
            )
        if status == 1:
            raise BenchError(f"No benchmark matches {self._patterns}.")
        return not status


def _set_environment(source: Path, smoke: bool) -> None:
    """asv's processes inherit ours."""
    for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):  # They can force slower kernels.
        os.environ.pop(name, None)
    # Threads that compete with other programs for a core make timings erratic.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ["ASV_PYTHONPATH"] = str(source)
    os.environ["XPDIFF_BENCH_SMOKE"] = "1" if smoke else ""


@contextmanager
def _plain_errors() -> Iterator[None]:
    try:
        yield
    except UserError as error:
        raise BenchError(str(error)) from error
    finally:
        log.flush()
