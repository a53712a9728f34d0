"""Public modules that gather names from all over the package, and import each on first use."""

import ast
import importlib
from collections.abc import Callable
from pathlib import Path
from typing import Any


def names_from_stub(file: str) -> tuple[Callable[[str], Any], Callable[[], list[str]], list[str]]:
    """Return `__getattr__`, `__dir__` and `__all__` for the module in `file`.

    The names are those that the stub beside the file imports.
    `lazy_loader` does this for a package, but only with the names of its own submodules.
    """
    stub = Path(file).with_suffix(".pyi")
    statements = ast.parse(stub.read_text("utf-8")).body
    module_of = {
        alias.name: f".{statement.module}"
        for statement in statements
        if isinstance(statement, ast.ImportFrom)
        for alias in statement.names
    }

    def load(name: str) -> Any:
        if name not in module_of:
            raise AttributeError(f"module 'gpsample.{stub.stem}' has no attribute {name!r}")
        return getattr(importlib.import_module(module_of[name], "gpsample"), name)

    return load, lambda: sorted(module_of), sorted(module_of)
