"""Public modules that gather names from all over the package, and import each on first use."""

import ast
import importlib
from collections.abc import Callable
from pathlib import Path
from typing import Any


def names_from_stub(file: str) -> tuple[Callable[[str], Any], Callable[[], list[str]], list[str]]:
    """The `__getattr__`, `__dir__` and `__all__` of the module in `file`, by the stub beside it.

    `lazy_loader` does this for a package, but only with the names of its own submodules.
    """
    stub = Path(file).with_suffix(".pyi")
    imports = ast.parse(stub.read_text("utf-8")).body
    homes = {
        alias.name: f".{statement.module}"
        for statement in imports
        if isinstance(statement, ast.ImportFrom)
        for alias in statement.names
    }

    def load(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module 'gpsample.{stub.stem}' has no attribute {name!r}")
        return getattr(importlib.import_module(homes[name], "gpsample"), name)

    return load, lambda: sorted(homes), sorted(homes)
