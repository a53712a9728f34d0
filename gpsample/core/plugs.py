"""Functions that a lower layer calls and a higher one defines.

Imports point downward only, yet a model must be able to export itself, and to read the inputs that
its file names. The package's `__init__.py` says where those two functions live.
"""

import pkgutil
from typing import Any


class Plug:
    """A slot for a function, which is imported when it is first called."""

    _path: str

    def connect(self, path: str) -> None:
        """Name the function, as "package.module:function"."""
        self._path = path

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        """Return what the function returns."""
        return pkgutil.resolve_name(self._path)(*arguments, **options)


export = Plug()
"""Writes a study, an emulator or a model as a file for other tools, and returns its path."""

read_space = Plug()
"""Returns the space that `UserSpace.to_stored` has described."""
