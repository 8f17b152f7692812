"""Which differences between two commits count."""

import re

from asv_bench._compare import Change, lasting_changes


def compare(base, head):
    """Compare on scripted values. A case that is measured too often runs out of them."""

    def measure(commit, patterns):
        script = {"base": base, "head": head}[commit]
        chosen = [case for case in script if any(re.search(p, case) for p in patterns)]
        return {case: script[case].pop(0) for case in chosen}

    return lasting_changes(measure, "base", "head", patterns=["."], factor=1.25, rounds=3)


def test_one_slow_process_is_no_regression():
    assert compare({"f(1)": [10, 10]}, {"f(1)": [20, 11]}) == []


def test_lasting_changes_are_found_and_only_they_are_measured_again():
    changes = compare(
        {"f(1)": [10, 30, 10], "f(10)": [10], "g": [8, 8, 8]},
        {"f(1)": [20, 19, 21], "f(10)": [12], "g": [4, 4, 4]},
    )
    assert changes == [Change("f(1)", 10, 19), Change("g", 8, 4)]
    assert [change.is_worse for change in changes] == [True, False]


def test_a_case_that_the_base_cannot_run_is_left_out():
    assert compare({"old": [1]}, {"old": [1], "new": [5]}) == []
