"""Only what gpsample wrote is replaced unasked, and a write that fails leaves all as it was."""

import os
import shutil
from pathlib import Path

import pytest

import gpsample as gs
from gpsample.core.files import write_file

STORED = Path(__file__).parents[1] / "stored"
RUN = "run branin --goal min --budget 6 --out out"
COMPARE = "compare --problem branin --strategy sobol --seeds 2 --budget 6 --out out"
WRITERS = {
    "m.py": lambda study, path, **how: study.export(path, **how),
    "m.c": lambda study, path, **how: study.model.export(path, **how),
    "m.onnx": lambda study, path, **how: study.emulator().export(path, **how),
    "m.npz": lambda study, path, **how: study.model.save(path, **how),
    "e.model": lambda study, path, **how: study.emulator().save(path, **how),
    "page.htm": lambda study, path, **how: gs.report.write(study, path, brief=True, **how),
}


@pytest.fixture(scope="module")
def study():
    return gs.run(lambda a: (a - 0.3) ** 2, {"a": (0, 1)}, "min", budget=7)


@pytest.mark.parametrize("name", WRITERS)
def test_a_users_file_is_replaced_only_when_asked(name, study, tmp_path):
    if name.endswith("onnx"):
        pytest.importorskip("onnx")
    path, theirs = tmp_path / name, b'"""My simulator, which gpsample runs."""\n'
    path.write_bytes(theirs)
    with pytest.raises(gs.InputError, match="overwrite=True"):
        WRITERS[name](study, path)
    assert path.read_bytes() == theirs
    WRITERS[name](study, path, overwrite=True)
    WRITERS[name](study, path)  # which is now our own
    assert path.read_bytes() != theirs and [*tmp_path.iterdir()] == [path]


@pytest.mark.parametrize("name", ["m.py", "m.c", "page.htm"])
def test_an_edited_file_is_the_users_but_other_line_endings_are_no_edit(name, study, tmp_path):
    WRITERS[name](study, path := tmp_path / name)
    ours = path.read_bytes()
    for edited in ours + b"more\n", ours.replace(b"\n\n", b"\nmore\n", 1):
        path.write_bytes(edited)
        with pytest.raises(gs.InputError, match="left alone"):
            WRITERS[name](study, path)
    path.write_bytes(ours.replace(b"\n", b"\r\n"))
    WRITERS[name](study, path)
    assert b"\r" not in path.read_bytes()


def test_what_an_earlier_release_wrote_is_ours(study, tmp_path):
    shutil.copy(STORED / "model-1.npz", tmp_path / "m.npz")
    (tmp_path / "m.py").write_text('"""A surrogate model, written by gpsample 0.2.0 on 1 May."""')
    for name in "m.npz", "m.py":
        WRITERS[name](study, tmp_path / name)
    assert "def predict" in (tmp_path / "m.py").read_text("utf-8")


def test_a_write_that_fails_keeps_the_old_file_and_leaves_no_draft(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "file").write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(gs.StoreError, match="No space left"):
        write_file(path, b"new", overwrite=True)
    assert [(file, file.read_bytes()) for file in tmp_path.iterdir()] == [(path, b"old")]


def test_a_link_and_the_permissions_stay(tmp_path):
    (target := tmp_path / "target").write_bytes(b"old")
    target.chmod(0o600)
    (link := tmp_path / "link").symlink_to(target)
    write_file(link, b"new", overwrite=True)
    assert link.is_symlink() and target.read_bytes() == b"new"
    assert target.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(
    ("line", "name"), [(RUN, "samples.csv"), (RUN, "samples.png"), (COMPARE, "runs.csv")]
)
def test_a_folder_with_a_users_file_is_refused_before_any_run(line, name, cli):
    Path("out").mkdir()
    (theirs := Path("out", name)).write_text("a,b\n1,2\n")
    status, _, said = cli(line)
    assert status == 2 and name in said and "--overwrite" in said
    assert [*Path("out").iterdir()] == [theirs] and theirs.read_text() == "a,b\n1,2\n"


@pytest.mark.slow
@pytest.mark.parametrize(("line", "name"), [(RUN, "samples.csv"), (COMPARE, "runs.csv")])
def test_a_folder_resumes_unless_its_table_was_edited(line, name, cli):
    assert cli(line)[0] == cli(line)[0] == 0
    Path("out/.gpsample-written").unlink()  # as in a folder of 0.3.0
    assert cli(line)[0] == 0
    table = Path("out", name)
    table.write_text(table.read_text() + "my notes\n")
    assert cli(line)[0] == 2 and "my notes" in table.read_text()
    assert cli(f"{line} --overwrite")[0] == 0 and "my notes" not in table.read_text()
