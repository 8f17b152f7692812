"""Where exact reverse mode keeps the iterates."""

from xpdiff.tapes._memory import Memory

__all__ = ["Memory"]
