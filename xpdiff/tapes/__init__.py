"""Where exact reverse mode keeps the iterates."""

from xpdiff.tapes._checkpoints import Checkpoints
from xpdiff.tapes._hdf5 import HDF5
from xpdiff.tapes._memory import Memory

__all__ = ["HDF5", "Checkpoints", "Memory"]
