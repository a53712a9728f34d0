"""Nothing that a study hands out, or stores, holds an absolute path or a command line."""

import json
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

import gpsample as gs
from gpsample.core.scrubbing import scrubbed

TOKEN = "hunter2-s3cr3t"
SPACE, POINTS = {"a": (0, 1)}, [[0.9], [0.1], [0.2], [0.3]]
SCRIPT = """import os, sys
if float(sys.argv[1]) > 0.5:
    sys.exit(f"no licence {sys.argv[-1].split('=')[-1]} in {os.getcwd()}/lic.dat for {sys.argv}")
print(sys.argv[1])
"""


def assert_clean(study, folder):
    texts = [study.to_frame().to_csv(), study.summary(), *study.caveats, *study.errors.values()]
    texts += [study._path.read_bytes().decode("latin-1")]
    for text in texts:
        assert TOKEN not in text and str(folder) not in text and sys.executable not in text


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("No such file: '/home/Jo van Dam/a b/c.txt'", "No such file: 'c.txt'"),
        ("cannot open /a/b/c.txt: denied", "cannot open c.txt: denied"),
        (r"no C:\Users\Jo Dam\x.txt or \\server\share\y.txt", "no x.txt or y.txt"),
        ("bad (see /tmp/a b/evaluations/00003-2)", "bad (see evaluations/00003-2)"),
        ("Command 'sim -k abc' timed out after 3 seconds", "The program timed out after 3 seconds"),
        ("failed: ['sim', '-k', 'abc']", "failed: [the command]"),
        (
            "sim --token abc https://u:p@h/x?api_key=3&a=2",
            "sim --token … https://h/x?api_key=…&a=2",
        ),
        ("kg/m/s 1/2 a / b (a+b)/c/d http://x.org/a/b out/a/b.txt Unexpected token: }", None),
    ],
)
def test_text_loses_its_paths_and_commands_and_nothing_else(text, expected):
    assert scrubbed(text) == (expected or text) == scrubbed(scrubbed(text))


@pytest.mark.parametrize(
    "word",
    ["Authorization: Bearer hunter2hunter", "alice:hunter2hunter", "h/p?key=hunter2hunter&a"],
)
def test_an_echo_of_the_secret_part_of_an_argument(word):
    text = "no hunter2hunter in -I/home/alice/inc"
    assert scrubbed(text, ["client", "-H", word]) == "no … in -I inc"


def test_an_echo_of_a_command_is_found_with_its_inputs_filled_in():
    command = ["/home/ada/bin/solve", "--mesh", "fine", "-w={a:.2f}", "{b}"]
    echo = "cannot run /home/ada/bin/solve --mesh fine -w=0.25 0.5"
    assert scrubbed(echo, command) == "cannot run the command"


@pytest.mark.slow
def test_a_program_that_echoes_its_command_and_then_gets_another_token(cli, tmp_path):
    def write(token):
        line = json.dumps([sys.executable, "-S", "sim.py", "{a}", f"--token={token}"])
        Path("study.toml").write_text(
            f"goal = 'min'\nbudget = 4\ninitial = 4\n[inputs]\na = [0, 1]\n"
            f"[simulator]\ncommand = {line}"
        )

    Path("sim.py").write_text(SCRIPT)
    write(TOKEN)
    with pytest.warns(gs.GpsampleWarning, match="2 of 4 runs failed"):
        file = gs.StudyFile.read("study.toml")
        gs.run(file.simulator, **file.arguments, path="old")
    write(TOKEN + "2")
    status, _, said = cli("run study.toml --from old --out new")
    assert status == 2 and "change to the command" in said and TOKEN not in said
    assert cli("run study.toml --from old --out new --changed accept")[0] == 0
    for name in "old", "new":
        assert_clean(study := gs.Study.load(name), tmp_path)
    row, error = next(iter(study.errors.items()))
    assert error.startswith("exit status 1: no licence … in lic.dat for")
    assert error.endswith(f"(see evaluations/{row + 1:05})")
    for name in "samples.csv", "report.html":
        text = Path("new", name).read_text()
        assert "no licence" in text and TOKEN not in text and str(tmp_path) not in text


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["status", "timeout", "missing"])
def test_an_exception_that_quotes_a_command(fault, tmp_path):
    (tmp_path / "sim.py").write_text(SCRIPT)

    def simulator(a):
        line = [sys.executable, "-S", str(tmp_path / "sim.py"), str(a), "-k", TOKEN]
        if a > 0.5 and fault == "timeout":
            raise subprocess.TimeoutExpired(line, 3)
        if a > 0.5 and fault == "missing":
            (tmp_path / "my results" / "out.txt").read_text()
        return float(subprocess.run(line, check=True, capture_output=True).stdout)

    with pytest.warns(gs.GpsampleWarning, match="1 of 4 runs failed"):
        study = gs.run(simulator, SPACE, "min", budget=4, initial=POINTS, path=tmp_path / "s")
    assert_clean(study, tmp_path)
    said = {"status": "status 1. no licence", "timeout": "after 3 seconds", "missing": "'out.txt'"}
    assert said[fault] in study.errors[0]


@pytest.mark.slow
def test_what_0_3_0_stored_is_handed_out_clean_and_goes_on(tmp_path):
    (tmp_path / "sim.py").write_text(SCRIPT)
    line = [sys.executable, "-S", str(tmp_path / "sim.py"), "{a}", f"--token={TOKEN}"]
    program = gs.Command(line)
    with pytest.warns(gs.GpsampleWarning, match="1 of 4 runs failed"):
        path = gs.run(program, SPACE, "min", budget=4, initial=POINTS, path=tmp_path / "s")._path
    script = gs.core.digests.digest(SCRIPT.encode())
    old = json.dumps([*line[:-1], f"-k={TOKEN}-old"])
    settings = {
        "simulator": {"command": json.dumps(line), "outputs": "{}"},
        "fingerprint": {line[0]: "of another Python", line[2]: script},
        "caveats": [
            f"The first 2 results are of a simulator whose command was {old}, "
            f"not {json.dumps(line)}."
        ],
        "came_from": [str(tmp_path / "first/study.sqlite")],
    }
    error = f"exit status 1: no licence {TOKEN} (see {tmp_path}/s/evaluations/00001)"
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("UPDATE points SET error = ? WHERE id = 1", [error])
        for name, value in settings.items():
            database.execute("REPLACE INTO settings VALUES (?, ?)", [name, json.dumps(value)])

    study = gs.Study.load(path)
    assert study.errors == {0: "exit status 1: no licence … (see evaluations/00001)"}
    assert study.caveats == ["The first 2 results are of a simulator whose command was different."]
    (tmp_path / "sim.py").write_text(SCRIPT + "print(0)")
    with pytest.raises(gs.InputError, match=r"change to the program sim\.py;"):
        gs.advance(study, program, budget=4)
    (tmp_path / "sim.py").write_text(SCRIPT)
    assert_clean(
        gs.run(program, SPACE, "min", budget=4, previous=path, path=tmp_path / "t"), tmp_path
    )
    assert_clean(gs.advance(study, program, budget=4), tmp_path)
    assert study._paths[1] == tmp_path / "first/study.sqlite"
