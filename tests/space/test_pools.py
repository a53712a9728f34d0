import numpy as np
import pandas as pd
import pytest
import torch

import gpsample as gs

CUBE = dict.fromkeys("abc", (0, 1))


def bowl(a, b, c):
    return (a - 0.3) ** 2 + 2 * (b - 0.6) ** 2 + (c - 0.4) ** 2 + 0.2 * np.sin(5 * a * b)


def library(count, seed=0):
    return pd.DataFrame(np.random.default_rng(seed).random((count, 3)), columns=[*"abc"])


def rows_in(x, frame):
    listed = frame[[*"abc"]].to_numpy().tolist()
    return [listed.index(row) for row in x.tolist()]


@pytest.mark.parametrize(("count", "batch"), [(500, 4), (2000, 1)])
def test_the_best_candidate_is_found_with_no_repeat(count, batch, device):
    frame = library(count).assign(name="part")[["name", *"cab"]]
    study = gs.run(bowl, CUBE, "min", candidates=frame, budget=30, batch=batch, device=device)
    assert len({*rows_in(study.x, frame)}) == 30
    best = bowl(frame.a, frame.b, frame.c).idxmin()
    assert rows_in(torch.stack([study.best.x, study.recommend().x]), frame) == [best, best]


def test_chunks_find_the_row_that_scoring_all_at_once_does():
    frame = library(30_000)
    study = gs.Study(CUBE, "min", "lcb", candidates=frame, initial=10)
    study.tell(x := study.ask(10), bowl(*x.T.numpy()))
    assert rows_in(study.ask(), frame) == [gs.criteria.lcb(*study.model.predict(frame), 0).argmax()]


def test_a_pool_runs_out_less_its_repeats_and_its_forbidden_rows():
    frame = pd.concat([library(14), library(3), library(2) + 1])
    allowed = int((library(14).eval("a + b") <= 1.2).sum())
    study = gs.run(
        bowl, CUBE, "approximate", candidates=frame, constraints="a+b<=1.2", budget=40, batch=3
    )
    assert len({*rows_in(study.x, frame)}) == len(study) == allowed
    assert study.stop_reason.startswith("exhausted")
    with pytest.raises(gs.ExhaustedError):
        study.ask()


def test_a_row_told_with_fewer_digits_is_not_proposed_again():
    study = gs.Study(CUBE, "min", "random", candidates=(frame := library(6)), initial=0)
    study.tell(frame[:2].round(3), [1, 2])
    study.tell(study.ask(2).round(decimals=3), [3, 4])
    assert study._room(9) == 2 and {*rows_in(torch.cat([study.x[2:], study.ask(2)]), frame)} == {
        2,
        3,
        4,
        5,
    }


def test_a_region_is_a_share_of_the_candidates():
    frame = library(400) ** 2
    study = gs.run(bowl, CUBE, "band:-1:0.4", candidates=frame, budget=40)
    inside, region = bowl(frame.a, frame.b, frame.c) <= 0.4, study.region()
    assert region.volume == pytest.approx(inside.mean(), abs=0.02)
    assert inside[
        rows_in(torch.cat([region.designs(5), region.parts[0].design[None]]), frame)
    ].all()


def test_a_stored_pool_resumes_without_its_file(tmp_path):
    frame, space = (
        library(200).assign(m=["x", "y", "z", "x"] * 50),
        CUBE | {"m": gs.Choice(["x", "y"])},
    )
    frame.to_csv(file := tmp_path / "parts.csv", index=False)

    def simulator(a, b, c, m):
        return bowl(a, b, c) + (m == "x")

    whole = gs.run(simulator, space, "min", candidates=frame, budget=12, initial=8)
    gs.run(simulator, space, "min", candidates=file, budget=10, initial=8, path=tmp_path / "run")
    file.unlink()
    resumed = gs.advance(gs.Study.load(tmp_path / "run"), simulator, budget=12)
    assert torch.equal(resumed.x, whole.x) and len(resumed._candidates) == 150


@pytest.mark.parametrize(
    ("candidates", "words"),
    [
        (library(3).drop(columns="b"), "lacks the input 'b'"),
        (library(0), "at least one row"),
        (library(3) + 1, "None of the 3 candidates"),
        (library(3).assign(a=np.nan), "row 0 holds nan"),
        (np.zeros((1_000_001, 3)), "limit of 1,000,000"),
    ],
    ids=range(5),
)
def test_mistakes_in_a_pool_are_explained(candidates, words):
    with pytest.raises(gs.InputError, match=words):
        gs.Study(CUBE, "min", candidates=candidates)


@pytest.mark.parametrize("goal", ["max", "band:-1:0.3", "approximate"])
def test_a_table_is_a_problem_whose_seeds_run_in_lockstep(goal):
    frame = library(100).assign(y=lambda f: bowl(f.a, f.b, f.c))
    twice = pd.concat([frame.assign(y=frame.y + off) for off in (-0.5, 0.5)])
    result = gs.compare(twice, [None, "random"], goal, seeds=2, budget=24, initial=12, batch=4)
    for _, run in result.runs.groupby(["strategy", "seed"]):
        gaps = np.abs(run.y.to_numpy()[:, None] - frame.y.to_numpy())
        assert gaps.min(1).max() < 1e-12 and len({*gaps.argmin(1)}) == 24
        if goal == "max":
            assert run.regret.iloc[-1] == pytest.approx(frame.y.max() - run.y.max())
            assert run.top.iloc[-1] == np.isin(frame.y.nlargest(5).index, gaps.argmin(1)).mean()
    name, sign = {"max": ("top", 1), "approximate": ("rmse", -1)}.get(goal, ("share", 1))
    means = sign * result.finals.groupby("strategy")[name].mean()
    assert means["default"] > means["random"]
    with pytest.raises(gs.InputError, match="only 100 points"):
        gs.compare(frame, budget=101)
