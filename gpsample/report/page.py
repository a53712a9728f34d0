"""One self-contained HTML file: no script, and nothing to fetch."""

import os
from importlib import resources
from pathlib import Path

import jinja2

from gpsample import __version__
from gpsample.comparison.result import Comparison
from gpsample.core import InputError
from gpsample.core.files import replacing
from gpsample.report import of_comparison, of_study
from gpsample.study.study import Study
from gpsample_kernels import threads_for


@threads_for()
def html(subject: Study | Comparison) -> str:
    """The page of a study, which may be unfinished, or of a comparison."""
    if isinstance(subject, Study):
        title, sections = of_study.contents(subject)
    elif isinstance(subject, Comparison):
        title, sections = of_comparison.contents(subject)
    else:
        raise InputError(f"A report is of a Study or a Comparison, not of {subject!r}.")
    source = (resources.files("gpsample.report") / "page.html").read_text("utf-8")
    template = jinja2.Template(source, autoescape=True, trim_blocks=True)
    return template.render(title=title, sections=sections, version=__version__)


def write(subject: Study | Comparison, path: str | os.PathLike[str]) -> Path:
    """Write that page to `path`."""
    page = html(subject).encode(errors="replace")
    with replacing(Path(path)) as draft:
        draft.write_bytes(page)
    return Path(path)
