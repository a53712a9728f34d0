"""One self-contained HTML file, with nothing to fetch."""

import base64
import datetime
import hashlib
import os
from importlib import resources
from pathlib import Path

import jinja2

from gpsample import __version__
from gpsample.bench.comparison import page as of_comparison
from gpsample.bench.comparison.result import Comparison
from gpsample.core import InputError, options
from gpsample.core.files import require_replaceable, write_file
from gpsample.study.page import contents as of_study
from gpsample.study.study import Study
from gpsample_kernels import threads_for

_DATA = 'const data = JSON.parse(document.getElementById("model").textContent);'


@threads_for()
def html(subject: Study | Comparison, *, title: str | None = None, brief: bool = False) -> str:
    """The page of a study, which may be unfinished, or of a comparison.

    Args:
        title: Its heading; by default the question.
        brief: Give the first screen alone, fit to print, with no script.
    """
    if isinstance(subject, Study):
        page = of_study.contents(subject, options.flag(brief, "brief"))
    elif isinstance(subject, Comparison):
        page = of_comparison.contents(subject)
    else:
        raise InputError(f"A report is of a Study or a Comparison, not of {subject!r}.")
    page = page._replace(details=[]) if brief else page
    page = page._replace(title=title, byline=[page.title, *page.byline]) if title else page
    parts = ['"use strict";', _DATA, *map(_source, ("predictor.js", "charts.js", "profiler.js"))]
    script = "\n".join(parts) * any(section.script for section in page.details)
    # The page's policy lets only this very script run, whatever a user's text may hold.
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    template = jinja2.Template(_source("page.html"), autoescape=True, trim_blocks=True)
    about = {"date": f"{datetime.date.today():%d %B %Y}".lstrip("0"), "version": __version__}
    return template.render(
        page=page, style=_source("page.css"), script=script, digest=digest, **about
    )


def write(
    subject: Study | Comparison,
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    brief: bool = False,
    overwrite: bool = False,
) -> Path:
    """Write the page that `html` gives to `path`, and return that path.

    A file that gpsample did not write, or that has been edited, is replaced only with `overwrite`.
    """
    require_replaceable(Path(path), overwrite=options.flag(overwrite, "overwrite"))
    page = html(subject, title=title, brief=brief).encode(errors="replace")
    return write_file(path, page, overwrite=overwrite)


def _source(name: str) -> str:
    return (resources.files("gpsample.io.page") / name).read_text("utf-8")
