"""The error that `bench.py` reports in one line."""


class BenchError(Exception):
    """Something that the user can put right."""
