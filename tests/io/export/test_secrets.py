"""No export and no page holds an absolute path or a command line, even if the study's file does."""

import json
import shutil
import sqlite3
import zipfile
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import pytest

import gpsample as gs
from gpsample.engine.search.strategy import Strategy

STORED = Path(__file__).parents[2] / "stored"
COMMAND = "/home/ada/bin/solve --mesh fine --token=hunter2hunter2 {a} {b}"


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """A study of 0.3.0, with the texts that it stored of a program."""
    path = tmp_path_factory.mktemp("private") / "trial" / "study.sqlite"
    path.parent.mkdir()
    shutil.copy(STORED / "study-4-related.sqlite", path)
    with closing(sqlite3.connect(path)) as file, file:
        (related,) = file.execute("select value from settings where name = 'related'").fetchone()
        words = json.dumps(COMMAND.split())
        caveat = f'The first 6 results are of a simulator whose command was {words}, not ["sim"].'
        settings = {
            "related": related.replace('"earlier"', '"/home/ada/runs/earlier"', 1),
            "came_from": json.dumps(["/home/ada/runs/first/study.sqlite"]),
            "simulator": json.dumps({"command": words}),
            "caveats": json.dumps([caveat]),
        }
        file.executemany("replace into settings values (?, ?)", settings.items())
        echo = COMMAND.format(a=0.25, b=0.5)
        error = f"exit status 3: cannot run {echo} (see /home/ada/runs/trial/evaluations/12)"
        file.execute(
            "update points set status = 'failed', outputs = '{}', error = ? where id = 12", [error]
        )
    return gs.Study.load(path)


def require_clean(content, study):
    for secret in "/home/ada", "hunter2", "--mesh", str(study._path.parents[1]):
        assert secret.encode() not in content, secret


@pytest.mark.parametrize("suffix", [".py", ".c", ".onnx", ".fmu"])
def test_an_export_keeps_the_caveat_but_no_path_or_command(study, suffix, tmp_path):
    path = study.export(tmp_path / f"wing{suffix}", binary=False)
    content = path.read_bytes()
    if suffix == ".fmu":
        archive = zipfile.ZipFile(path)
        content = b"".join(map(archive.read, archive.namelist()))
    assert b"The first 6 results" in content and b"the study trial" in content
    require_clean(content, study)


@pytest.mark.slow
def test_a_page_keeps_the_failure_but_no_path_or_command(study):
    page = gs.report.html(study)
    assert "The first 6 results" in page and "exit status 3" in page and "earlier" in page
    require_clean(page.encode(), study)


@dataclass(frozen=True)
class Broken(Strategy):
    def propose(self, scene, count):
        raise OSError("no file /home/ada/runs/weights.pt")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gpsample.GpsampleWarning")
def test_the_page_of_a_comparison_names_no_folder():
    result = gs.compare("branin", ["random", Broken()], seeds=2, budget=12)
    page = gs.report.html(result)
    assert "weights.pt" in page and "/home/ada" not in page
