"""Members of a public class that only hand the call on to one of its parts."""

import functools
from collections.abc import Callable
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")


def reader(path: str) -> Callable[[Any], Any]:
    """`operator.attrgetter`, in a form that torch.compile can trace."""
    names = path.split(".")

    def read(value: Any) -> Any:
        for name in names:
            value = getattr(value, name)
        return value

    return read


class Delegate(NamedTuple):
    """The `part` of an object, by attribute. Its members keep their docstrings and signatures."""

    part: str

    def value(self, member: "Callable[[Any], T] | functools.cached_property[T]") -> T:
        """A property that reads the part's property `member`."""
        getter: Any = getattr(member, "fget", None) or vars(member)["func"]
        return property(reader(f"{self.part}.{getter.__name__}"), doc=getter.__doc__)  # type: ignore[return-value]

    def method(self, member: Callable[Concatenate[Any, P], T]) -> Callable[Concatenate[Any, P], T]:
        """A method that calls the part's method `member`."""
        bound = reader(f"{self.part}.{member.__name__}")
        call: Any = functools.wraps(member, updated=())(lambda own, *a, **k: bound(own)(*a, **k))
        return call
