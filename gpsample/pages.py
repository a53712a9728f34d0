"""The HTML page of a study or a comparison, which `gs.report` offers."""

import os
from pathlib import Path

from gpsample.bench.comparison import page as comparison_page
from gpsample.bench.comparison.result import Comparison
from gpsample.core import InputError, options
from gpsample.core.files import require_replaceable, write_file
from gpsample.io.page.rendering import render
from gpsample.study.page import contents as study_page
from gpsample.study.study import Study
from gpsample_kernels import threads_for


@threads_for()
def html(subject: Study | Comparison, *, title: str | None = None, brief: bool = False) -> str:
    """Return the page of a study, which may be unfinished, or of a comparison.

    Args:
        title: Its heading; by default the question.
        brief: Give the first screen alone, fit to print, with no script.
    """
    if isinstance(subject, Study):
        page = study_page.contents(subject, options.flag(brief, "brief"))
    elif isinstance(subject, Comparison):
        page = comparison_page.contents(subject)
    else:
        raise InputError(f"A report is of a Study or a Comparison, not of {subject!r}.")
    if brief:
        page = page._replace(details=[])
    if title:
        page = page._replace(title=title, byline=[page.title, *page.byline])
    return render(page)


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
    page = html(subject, title=title, brief=brief)
    return write_file(path, page.encode(errors="replace"), overwrite=overwrite)
