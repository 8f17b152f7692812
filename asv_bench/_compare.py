"""Tells a real change between two commits from noise.

asv's own test assumes independent samples, but those of one process are slow or fast together.
So a difference has to survive new processes, and as noise only adds, the least value counts.
"""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

# Given a commit and patterns, the value of each case that matches and could run.
Measure = Callable[[str, Sequence[str] | None], dict[str, float]]


@dataclass(frozen=True)
class Change:
    case: str
    before: float
    after: float

    @property
    def is_worse(self) -> bool:
        return self.after > self.before

    def exceeds(self, factor: float) -> bool:
        return self.after > factor * self.before or self.before > factor * self.after

    def __str__(self) -> str:
        verdict = "worse" if self.is_worse else "better"
        ratio = self.after / self.before if self.before else math.inf
        return f"{verdict:<6} {ratio:6.2f}x {self.before:9.3g} -> {self.after:<9.3g} {self.case}"


def lasting_changes(
    measure: Measure,
    base: str,
    head: str,
    *,
    patterns: Sequence[str] | None,
    factor: float,
    rounds: int,
) -> list[Change]:
    """The cases that still differ by `factor` after being measured `rounds` times."""
    before: dict[str, float] = {}
    after: dict[str, float] = {}
    changes: list[Change] = []
    for _ in range(rounds):
        for commit, least in ((base, before), (head, after)):
            for case, value in measure(commit, patterns).items():
                least[case] = min(value, least.get(case, value))
        pairs = (Change(case, before[case], after[case]) for case in after if case in before)
        changes = [pair for pair in pairs if pair.exceeds(factor)]
        if not changes:
            break
        patterns = [f"^{re.escape(change.case)}$" for change in changes]
    return changes
