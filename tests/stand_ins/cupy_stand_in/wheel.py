"""CuPy's installed files, found and read without importing CuPy."""

import ast
import os
import sys
from functools import cache
from pathlib import Path


@cache
def folder():
    """The `site-packages` that holds CuPy, or None."""
    places = [os.environ.get("CUPY_FILES", ""), *sys.path]
    found = (Path(place) for place in places if place)
    return next((path for path in found if (path / "cupyx/_ufunc_config.py").exists()), None)


@cache
def _statements(module):
    path = folder().joinpath(*module.split("."))
    for source in (path / "__init__.py", path.with_suffix(".py")):
        if source.exists():
            return ast.parse(source.read_text(encoding="utf-8")).body
    return []  # A compiled module.


@cache
def names(module):
    """The names that `module` binds, each with its definition or its (module, name) of origin."""
    bound = {}
    for node in _statements(module):
        if isinstance(node, ast.ImportFrom):
            bound |= {each.asname or each.name: (node.module, each.name) for each in node.names}
        elif isinstance(node, ast.FunctionDef):
            bound[node.name] = node
        elif isinstance(node, ast.Assign) and isinstance(node.targets[0], ast.Name):
            is_alias = isinstance(node.value, ast.Name)
            bound[node.targets[0].id] = (module, node.value.id) if is_alias else None
    return bound


@cache
def keywords(module, name):
    """The keywords that a function takes, or None if its source does not say."""
    origin = names(module).get(name)
    if isinstance(origin, tuple):
        return keywords(*origin)
    if origin is None or origin.args.kwarg:
        return None
    return {argument.arg for argument in origin.args.args + origin.args.kwonlyargs}
