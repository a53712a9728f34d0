"""The examples in the README and the manual run as they are written."""

import doctest
import inspect
import io
import pkgutil
import re
import subprocess
import sys
import tomllib
from pathlib import Path
from types import FunctionType

import pytest
import torch

import gpsample as gs

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
TUTORIAL = ROOT / "docs" / "tutorial.md"
BUCKLING = ROOT / "docs" / "how-to" / "buckling.md"
PAGES = [
    ROOT / "README.md",
    *sorted((ROOT / "docs").rglob("*.md")),
    ROOT / "notebooks" / "README.md",
    ROOT / "benchmarks" / "README.md",
]


@pytest.fixture(autouse=True)
def _scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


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


def test_the_tutorial_gives_what_it_shows(cli):
    text = TUTORIAL.read_text(encoding="utf-8")
    for command, shown in re.findall(r"```console\n\$ (.*?)\n(.*?)```", text, re.DOTALL):
        program, arguments = command.split(" ", 1)
        if program == "python":
            said = subprocess.check_output([sys.executable, *arguments.split()], text=True)
            assert said == shown
        else:
            status, _, said = cli(arguments)
            assert status == 0 and said.splitlines()[-1] == shown.splitlines()[-1]
    (excerpt,) = map(tomllib.loads, re.findall(r"```toml\n(.*?)```", text, re.DOTALL))
    whole = tomllib.loads(Path("study.toml").read_text(encoding="utf-8"))
    assert all(whole[key] == value for key, value in excerpt.items() if key != "simulator")
    names = execute(TUTORIAL)
    assert names["study"].best.y == pytest.approx(2.916, rel=1e-3)
    assert names["made"].recommend().x.tolist() == pytest.approx([0.01, 11, 1])


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES[1:] if examples(p) and p not in (TUTORIAL, BUCKLING)],
    ids=lambda page: page.name,
)
def test_the_manuals_examples_run(page):
    assert {"study", "model", "result"} & set(execute(page))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\(([^)#]+)[^)]*\)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []
    for target, anchor in re.findall(r"\]\(([^)#]*)#([^)]*)\)", prose):
        text = (page.parent / (target or page.name)).read_text(encoding="utf-8")
        titles = re.findall(r"^#+ (.*)", text.lower(), re.MULTILINE)
        assert anchor in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]


def listed_names():
    """By dotted name, the members that the API pages list."""
    pages = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/api/*.md"))
    entries = re.findall(
        r"::: (gpsample[\w.]+)(?:\s+options:[^[]*members: \[(.*?)\])?", pages, re.S
    )
    return {name: re.findall(r"\w+", members) for name, members in entries}


def test_every_public_name_is_listed_and_has_a_docstring():
    listed = {pkgutil.resolve_name(name): members for name, members in listed_names().items()}
    faces = gs.engine, gs.strategies, gs.criteria, gs.problems, gs.metrics, gs.report, gs.extending
    for module in gs, *faces:
        for thing in filter(callable, (getattr(module, name) for name in module.__all__)):
            assert thing in listed and thing.__doc__, thing
    for thing, members in listed.items():
        for name in members:
            fields = (getattr(base, "__annotations__", ()) for base in thing.__mro__)
            assert hasattr(thing, name) or any(name in names for names in fields), (thing, name)
            member = inspect.getattr_static(thing, name, None)
            assert member.__doc__ or not isinstance(member, FunctionType | property), (thing, name)


def test_the_examples_in_docstrings_run():
    parser, count = doctest.DocTestParser(), 0
    for name, members in listed_names().items():
        thing = pkgutil.resolve_name(name)
        for documented in thing, *(getattr(thing, member, None) for member in members):
            text = inspect.cleandoc(documented.__doc__ or "")
            source = "".join(example.source for example in parser.get_examples(text))
            if re.search(r"\bstudy\.", source) and "study =" not in source:
                continue  # it reads an answer of the reader's own study
            exec(compile(source, name, "exec"), {"gs": gs, "torch": torch})
            count += bool(source)
    assert count >= 20


def test_the_study_file_of_the_manual_is_valid(tmp_path):
    page = (ROOT / "docs" / "files.md").read_text(encoding="utf-8")
    (tmp_path / "study.toml").write_text(re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1])
    (tmp_path / "beam.in.template").write_text("{width}")
    assert gs.StudyFile.read("study.toml").arguments["space"]["plies"] == gs.Integer(2, 12)


def test_the_roof_of_the_how_to_is_light_and_fails_as_often_as_monte_carlo_says():
    names = execute(BUCKLING)
    assert 123.7 < names["area"] < 126 and names["rise"] == pytest.approx(50, abs=0.1)
    found, truth = names["study"].reliability(), names["by_monte_carlo"]
    assert found.probability == pytest.approx(truth, rel=0.2)
    assert found.low / 1.03 < truth < found.high * 1.03 < 2 * found.low  # its own error is 1.5%


def test_the_formulation_of_the_how_to_keeps_its_sum_and_its_rule(cli):
    page = (ROOT / "docs" / "how-to" / "formulation.md").read_text(encoding="utf-8")
    Path("glue.csv").write_text(re.search(r"```csv\n(.*?)```", page, re.DOTALL)[1])
    _, out, said = cli(re.search(r"gpsample (suggest glue.*)", page)[1])
    parts = gs.read_table(io.StringIO(out)).iloc[:, :4]
    assert "resin + hardener + filler + solvent = 1" in said and len(parts) == 3
    assert parts.round(2).equals(parts) and parts.sum(axis=1).tolist() == pytest.approx([1] * 3)
    assert (parts.hardener / parts.resin <= 0.5).all()
