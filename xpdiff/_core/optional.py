"""Imports of optional dependencies, made on first use."""

import importlib
from typing import Any

from xpdiff._core.errors import MissingExtraError


def require(module: str, extra: str, purpose: str) -> Any:
    """Import `module`, or say which extra provides it. `purpose` starts the message."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f'{purpose} needs {module.partition(".")[0]}: pip install "xpdiff[{extra}]"'
        ) from error
