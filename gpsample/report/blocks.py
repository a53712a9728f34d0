"""What a page is made of. All text stays plain here, and the template escapes it."""

import base64
import io
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from gpsample import plots


class Grid(NamedTuple):
    """A table."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]


class Picture(NamedTuple):
    """A PNG in base 64, and what it shows."""

    data: str
    description: str

    @classmethod
    def of(cls, draw: Callable[..., Any], subject: Any, *more: Any, **named: Any) -> "Picture":
        """What `draw(subject, axes, ...)` draws."""
        page, (axes,) = plots.panels(1, (5.2, 4.4))
        draw(subject, axes, *more, **named)
        words = axes.get_title(), axes.get_ylabel(), axes.get_xlabel()
        return cls.of_page(page, "; ".join(filter(None, words)))

    @classmethod
    def of_page(cls, page: Figure, description: str) -> "Picture":
        """A whole figure."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
            page.savefig(image := io.BytesIO(), format="png", metadata={"Software": None})
        return cls(base64.b64encode(image.getvalue()).decode(), description)


@dataclass
class Section:
    """A heading, and under it these in order."""

    title: str
    text: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    grids: list[Grid] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)
