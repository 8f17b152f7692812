"""A loss whose rows live on the workers of a Dask cluster."""

from xpdiff.dask._term import Sharded

__all__ = ["Sharded"]
