"""Settings as text."""

from dataclasses import fields, is_dataclass
from typing import Any


def setting(value: Any) -> str:
    """A dataclass with only the fields that are not at their defaults, or a function's name."""
    if isinstance(value, tuple):
        return ", ".join(map(setting, value))
    if not is_dataclass(value):
        return getattr(getattr(value, "func", value), "__name__", str(value))
    own = ((f.name, getattr(value, f.name), f.default) for f in fields(value))
    changed = (f"{name}={setting(given)}" for name, given, usual in own if _differs(given, usual))
    return f"{type(value).__name__}({', '.join(changed)})"


def _differs(given: Any, usual: Any) -> bool:
    return hasattr(given, "shape") or bool(given != usual)
