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
    def of(cls, draw: Callable[..., Any], subject: Any, *args: Any, **kwargs: Any) -> "Picture":
        """Return the picture that `draw(subject, axes, ...)` draws, described by its labels."""
        from gpsample.io.plots.style import png_of  # matplotlib is slow to import

        labels = []

        def draw_on(axes: "Axes") -> None:
            draw(subject, axes, *args, **kwargs)
            labels.extend([axes.get_title(), axes.get_ylabel(), axes.get_xlabel()])

        with _without_warnings():
            image = png_of(draw_on)
        description = "; ".join(label for label in labels if label)
        return cls(base64.b64encode(image).decode(), description)

    @classmethod
    def of_page(cls, page: "Figure", description: str) -> "Picture":
        """Return the picture of a whole figure."""
        image = io.BytesIO()
        with _without_warnings():
            page.savefig(image, format="png", metadata={"Software": None})
        return cls(base64.b64encode(image.getvalue()).decode(), description, whole=True)


@contextmanager
def _without_warnings() -> Iterator[None]:
    """Silence the warnings of letters that the font lacks, and of doubts that the page states."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Do not rely")
        yield


@dataclass
class Section:
    """A heading with its paragraphs, warnings, tables and pictures, in that order.

    With data for the `script` it is the interactive profiler.
    """

    title: str
    text: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    tables: list[Listing] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)
    script: dict[str, Any] | None = None


class Page(NamedTuple):
    """The sections of the `first` screen, beginning with the answer, and then the `details`."""

    title: str
    byline: list[str]
    first: list[Section]
    details: list[Section]
