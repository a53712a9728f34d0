"""Members of a public class that only hand the call on to one of its parts."""

import functools
from collections.abc import Callable
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")


def reader(path: str) -> Callable[[Any], Any]:
    """Return a function that reads the attribute at a dotted `path`.

    Unlike `operator.attrgetter`, it can be traced by torch.compile.
    """
    names = path.split(".")

    def read(value: Any) -> Any:
        for name in names:
            value = getattr(value, name)
        return value

    return read


class Delegate(NamedTuple):
    """Makes members of a class that forward to the object in its attribute `part`.

    They keep the docstrings and the signatures of the part's members.
    """

    part: str

    def value(self, member: "Callable[[Any], T] | functools.cached_property[T]") -> T:
        """Return a property that reads the part's property `member`."""
        getter: Any = getattr(member, "fget", None) or vars(member)["func"]
        read = reader(f"{self.part}.{getter.__name__}")
        return property(read, doc=getter.__doc__)  # type: ignore[return-value]

    def method(self, member: Callable[Concatenate[Any, P], T]) -> Callable[Concatenate[Any, P], T]:
        """Return a method that calls the part's method `member`."""
        bound_method = reader(f"{self.part}.{member.__name__}")

        @functools.wraps(member, updated=())
        def forward(instance: Any, /, *args: P.args, **kwargs: P.kwargs) -> T:
            return bound_method(instance)(*args, **kwargs)

        return forward
