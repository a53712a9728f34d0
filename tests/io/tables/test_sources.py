"""From a path or a stream to text: packed files, encodings, and paths that look like more."""

import bz2
import gzip
import io
import lzma
import os
import zipfile
from pathlib import Path

import pytest

import gpsample as gs
from gpsample.io.tables import load_table, sources

TABLE = b"a,y\n" + b"1.5,2\n" * 500


def zipped(data, names=("results.csv",)):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, b"" if name.endswith("/") else data)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("suffix", "pack"),
    [("gz", gzip.compress), ("bz2", bz2.compress), ("xz", lzma.compress), ("ZIP", zipped)],
)
def test_a_packed_table_is_read_up_to_the_limit_of_its_text(suffix, pack, tmp_path, monkeypatch):
    path = tmp_path / f"runs.csv.{suffix}"
    for damaged in pack(TABLE)[:-30], TABLE:
        path.write_bytes(damaged)
        with pytest.raises(gs.InputError, match="damaged or cut short"):
            gs.read_table(path)
    path.write_bytes(pack(TABLE))
    assert gs.read_table(path).a.sum() == gs.read_table(f"{path}:header=1").a.sum() == 750
    monkeypatch.setattr(sources, "MOST_BYTES", 1000)
    with pytest.raises(gs.InputError, match="beyond the limit"):
        gs.read_table(path)


def test_a_zip_must_hold_one_file(tmp_path):
    path = tmp_path / "runs.zip"
    path.write_bytes(zipped(TABLE, ["runs/", "__MACOSX/runs/._a.csv", "runs/a.csv"]))
    assert len(gs.read_table(path)) == 500
    path.write_bytes(zipped(TABLE, ["old.csv", "new.csv"]))
    with pytest.raises(gs.InputError, match="holds 2 files"):
        gs.read_table(path)


def test_an_open_file_is_taken_as_it_is(tmp_path):
    path = tmp_path / "runs.csv.gz"
    path.write_bytes(gzip.compress(TABLE))
    with gzip.open(path) as unpacked:
        assert len(gs.read_table(unpacked)) == 500
    with path.open("rb") as packed, pytest.raises(gs.InputError, match=r"end its name in \.gz"):
        gs.read_table(packed)


@pytest.mark.skipif(os.name == "nt", reason="Windows forbids these names")
@pytest.mark.parametrize("name", ["run[s].csv.gz", "*.gz", "gzip::runs.csv.gz", "memory://runs.gz"])
def test_a_path_is_no_pattern_and_no_url(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("runs.csv.gz").write_bytes(gzip.compress(b"other,y\n1,2\n"))
    with pytest.raises(gs.InputError, match="No such file"):
        gs.read_table(name)
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_bytes(gzip.compress(TABLE))
    assert len(gs.read_table(name)) == 500


@pytest.mark.skipif(not Path("/dev/fd").exists(), reason="needs a path for a pipe")
def test_a_path_may_be_a_pipe():
    output, intake = os.pipe()
    os.write(intake, b"a,y\n1,2\n")
    os.close(intake)
    assert gs.read_table(f"/dev/fd/{output}").y.tolist() == [2]
    os.close(output)


@pytest.mark.parametrize(
    ("encoding", "line_end", "remarked"),
    [
        ("utf-8-sig", "\r\n", ""),
        ("cp1252", "\r\n", "Windows-1252"),
        ("macroman", "\r", "Mac Roman"),
    ],
)
def test_a_code_page_is_remarked(encoding, line_end, remarked):
    table = load_table(io.BytesIO(f"durée [µs],y{line_end}1,2{line_end}".encode(encoding)))
    assert list(table.cells) == ["durée [µs]", "y"]
    assert [remarked in remark for remark in table.remarks] == ([True] if remarked else [])


@pytest.mark.parametrize("encoding", ["cp1251", "utf-16-le", "utf-16-be", "utf-32"])
def test_any_encoding_can_be_given(encoding):
    table = load_table(io.BytesIO("сила,y\n1,2\n".encode(encoding)), encoding=encoding)
    assert list(table.cells) == ["сила", "y"] and not table.remarks


@pytest.mark.parametrize(
    ("data", "encoding", "words"),
    [
        ("a,y\n1,2\n".encode("utf-16-le"), None, "is not text.*encoding='utf-16-le'"),
        ("a,y\n1,2\n".encode("utf-16")[:-1], None, "as text .*truncated data"),
        (b"\xe9,y\n1,2\n", "utf-8", "as text .*give encoding="),
        (b"a,y\n1,2\n", "wombat", "Unknown encoding 'wombat'"),
    ],
)
def test_bytes_that_are_not_the_text_are_refused_with_the_cause(data, encoding, words):
    with pytest.raises(gs.InputError, match=words):
        gs.read_table(io.BytesIO(data), encoding=encoding)
