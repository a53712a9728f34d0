"""A write that fails changes nothing."""

import errno
import fcntl
import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import gpsample as gs
from gpsample.study.storage import database

SQUARE = {"a": (0, 1), "b": (0, 1)}


@contextmanager
def full_disk():
    def write(*_, **__):
        raise gs.StoreError("The disk is full.")

    with pytest.MonkeyPatch.context() as patch, pytest.raises(gs.StoreError):
        patch.setattr(database, "write", write)
        yield


@given(st.sets(st.integers(0, 3), min_size=1))
@pytest.mark.slow
def test_a_call_that_cannot_be_stored_changes_nothing(tmp_path_factory, failing):
    study, twin = (gs.Study(SQUARE, "min", path=p) for p in (tmp_path_factory.mktemp("s"), None))
    calls = [
        lambda own: own.ask(4),
        lambda own: own.tell(own.pending[:2], [1, 2]),
        lambda own: own.tell([[0.5, 0.5]], [3]),
        lambda own: own.cancel(own.pending[:1]),
    ]
    for index, call in enumerate(calls):
        if index in failing:
            with full_disk():
                call(study)
        call(study), call(twin)
    study.close()
    for own in study, gs.Study.load(study._path):
        assert own.y.tolist() == [1, 2, 3] and torch.equal(own.pending, twin.pending)


@pytest.mark.parametrize(
    ("where", "code", "words"),
    [((fcntl, "flock"), errno.ENOLCK, "local disk"), ((os, "open"), errno.EROFS, "may write to")],
)
def test_a_folder_that_cannot_hold_a_study_says_what_to_do(
    tmp_path, monkeypatch, where, code, words
):
    def refuse(*_, **__):
        raise OSError(code, os.strerror(code))

    with monkeypatch.context() as patch, pytest.raises(gs.StoreError, match=words):
        patch.setattr(*where, refuse)
        gs.Study(SQUARE, "min", path=tmp_path)


def test_a_last_result_that_the_file_did_not_take_is_kept_for_the_next_run(tmp_path, monkeypatch):
    def unrepeatable(x):
        return float(int.from_bytes(os.urandom(4)))

    def run():
        with ThreadPoolExecutor(1) as executor:
            return gs.run(
                unrepeatable, {"x": (0, 1)}, "min", budget=1, path=tmp_path, executor=executor
            )

    def refuse_results(path, *, records, write=database.write, **others):
        if any(record.status == "ok" for record in records):
            raise gs.StoreError("The file is busy.")
        write(path, records=records, **others)

    with monkeypatch.context() as patch, pytest.raises(gs.StoreError) as refusal:
        patch.setattr(database, "write", refuse_results)
        run()
    assert run().y.tolist() == refusal.value.study.y.tolist()
