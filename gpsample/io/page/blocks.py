"""What a page is made of. All text stays plain here, and the template escapes it."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Listing(NamedTuple):
    """A table of text."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]


class Picture(NamedTuple):
    """A PNG in base 64, what it shows, and whether it is a `whole` figure of several panels."""

    data: str
    description: str
    whole: bool = False

    @classmethod
    def of(cls, draw: Callable[..., Any], subject: Any, *more: Any, **named: Any) -> "Picture":
        """What `draw(subject, axes, ...)` draws."""
        from gpsample.io import plots  # matplotlib is slow to import

        words = []

        def drawn(axes: "Axes") -> None:
            draw(subject, axes, *more, **named)
            words.extend([axes.get_title(), axes.get_ylabel(), axes.get_xlabel()])

        with _any_script():
            image = plots.png_of(drawn)
        return cls(base64.b64encode(image).decode(), "; ".join(filter(None, words)))

    @classmethod
    def of_page(cls, page: "Figure", description: str) -> "Picture":
        """A whole figure."""
        with _any_script():
            page.savefig(image := io.BytesIO(), format="png", metadata={"Software": None})
        return cls(base64.b64encode(image.getvalue()).decode(), description, True)


@contextmanager
def _any_script() -> Iterator[None]:
    """A name may be in a script that the font lacks. A page gives its doubts in words."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Do not rely")
        yield


@dataclass
class Section:
    """A heading, and under it these in order. The data of a `script` make it the profiler."""

    title: str
    text: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    tables: list[Listing] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)
    script: dict[str, Any] | None = None


class Page(NamedTuple):
    """The answer and the other sections of the `first` screen, and then the `details`."""

    title: str
    byline: list[str]
    first: list[Section]
    details: list[Section]
