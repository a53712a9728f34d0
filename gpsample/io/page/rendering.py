"""A page's blocks as one self-contained HTML file, with nothing to fetch."""

import base64
import datetime
import hashlib
from importlib import resources

import jinja2

from gpsample import __version__
from gpsample.io.page.blocks import Page

_PREAMBLE = (
    '"use strict";',
    'const data = JSON.parse(document.getElementById("model").textContent);',
)
_SCRIPTS = ("predictor.js", "charts.js", "profiler.js")


def render(page: Page) -> str:
    """Return the HTML of the `page`, with its style, its pictures and any script inside it."""
    script = ""
    if any(section.script for section in page.details):
        script = "\n".join([*_PREAMBLE, *(_source(name) for name in _SCRIPTS)])
    # The page's policy lets only this very script run, whatever a user's text may hold.
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    template = jinja2.Template(_source("page.html"), autoescape=True, trim_blocks=True)
    return template.render(
        page=page,
        style=_source("page.css"),
        script=script,
        digest=digest,
        date=f"{datetime.date.today():%d %B %Y}".lstrip("0"),
        version=__version__,
    )


def _source(name: str) -> str:
    return (resources.files("gpsample.io.page") / name).read_text("utf-8")
