"""The examples in the README and the manual run as they are written."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def execute(page):
    names = {}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), names)
    return names


def test_the_readme_finds_its_band(capsys):
    names = execute(PAGES[0])
    assert "inside the region 20 ≤ y ≤ 30" in capsys.readouterr().out
    assert len(names["designs"]) > 30
    assert names["mean"].item() == pytest.approx(names["simulator"](0, 5), abs=0.5)


@pytest.mark.parametrize("page", [*filter(examples, PAGES[1:])], ids=lambda page: page.name)
def test_the_manuals_examples_run(page):
    assert {"study", "model", "result"} & set(execute(page))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)[^)]*\)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
