"""The CUDA path as far as it can be shown without a GPU: kernels, chunks, counts of work."""

import functools
import math
import os
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

import gpsample as gs
from counting import counting
from gpsample.cli import main
from gpsample.engine.gp.fitting import objectives
from gpsample.study.goals import as_goal
from gpsample.study.sampler import StudySampler
from gpsample_kernels import chunks, distances, fused, lbfgsb, newton
from oracle import in_torch
from pretend_gpu import pretend_gpu

RAGGED = """
import torch
from gpsample_kernels import fused
sizes = (torch.float64, 67, 33, 3), (torch.float32, 65, 7, 2), (torch.float64, 1, 1, 1)
for name in fused.NAMES:
    for dtype, m, n, dim in sizes:
        print(name, repr(fused.fault(name, torch.device("cpu"), dtype, m, n, dim)))
wide, kind = torch.rand(6, 1000).double() / 20, torch.tensor(1)
found = fused.kernel("matrix", wide)(wide, kind)
torch.testing.assert_close(found, fused.Plain.matrix(wide, kind))
"""
WHOLE = """
import os, torch, gpsample as gs
from gpsample_kernels import fused
from gpsample_kernels.distances import nearest_distance
from gpsample_kernels.screening import most_gap
from gpsample.engine.gp.kernels.flexible import FLEXIBLE, Anova
from oracle import in_torch
in_torch().start()
torch.manual_seed(0)
x, new = torch.rand(14, 2).double(), torch.rand(5, 2).double()
y, mask = (4 * x).sin().sum(-1), torch.arange(14) > 0
def work():
    model = gs.Kriging(starts=1).fit(x, y, mask=mask)
    window = gs.Kriging("matern52", nugget=1e-4, lengthscale=0.3, window=8).fit(x, y)
    near = window.predict_mean(new), nearest_distance(new, x, mask)
    theta = FLEXIBLE.hyperprior(torch.ones(2).double(), x.mean(0)).centre[-1] + 0.2
    matrix, pullback, push = Anova().linearised(x, theta)
    ends = [end.clone().requires_grad_() for end in (new, x)]
    slopes = torch.autograd.grad((Anova()(*ends, theta) @ y).square().sum(), ends)
    flexible = matrix, pullback(y * y[:, None]), push(y[:, None]), *slopes
    many = new.repeat(16, 1)  # as the mean of a few points on a CPU takes a shorter way
    return model.lengthscale, model.predict_mean(many), *near, *flexible
found = work()
model = gs.Kriging("matern52", nugget=1e-4, lengthscale=0.3).fit(x, y)
rough, error = model.record.exact.rough_mean(new)
assert ((rough - model.predict_mean(new)).abs() <= error).all() and error.max() < 0.01
torch.testing.assert_close(most_gap(new, x), nearest_distance(new, x))
os.environ["GPSAMPLE_TRITON"] = "0"
torch.testing.assert_close(found, work(), rtol=1e-5, atol=1e-6)
print(fused._checked.cache_info().currsize, fused.kernel("mean", x))
"""


def interpreted(code):
    pytest.importorskip("triton")
    done = subprocess.run(
        [sys.executable, "-W", "error::RuntimeWarning:gpsample_kernels.fused", "-c", code],
        env=os.environ | {"TRITON_INTERPRET": "1"},
        cwd=Path(__file__).parents[1],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


@pytest.mark.slow
def test_interpreted_kernels_match_torch_at_ragged_sizes_and_within_a_whole_fit():
    *verdicts, used = interpreted(RAGGED + WHOLE)
    assert verdicts == [f"{name} ''" for name in fused.NAMES for _ in range(3)]
    assert used == "9 None"


@pytest.mark.parametrize("capability", [80, 90])
@pytest.mark.parametrize("precision", ["fp32", "fp64"])
@pytest.mark.parametrize("name", fused.NAMES)
@pytest.mark.slow
def test_kernels_compile(name, precision, capability):
    triton = pytest.importorskip("triton")
    from gpsample_kernels.triton import launch, programs

    program = getattr(programs, name)
    sizes = launch.BLOCKS
    special = {"kinds": "*i64", "usable": "*u8", "places": "*i64"}
    plain = {"a", "b", "z", "weights", "gamma", "columns", "out"}
    signature = {
        key: "constexpr"
        if key in sizes
        else special.get(key, f"*{precision}" if key in plain else "i32")
        for key in program.arg_names
    }
    constants = {key: size for key, size in sizes.items() if key in signature}
    assert all(param.do_not_specialize or param.is_constexpr for param in program.params)
    source = triton.compiler.ASTSource(program, signature, constants)
    built = triton.compile(source, triton.backends.compiler.GPUTarget("cuda", capability, 32))
    assert f".target sm_{capability}" in built.asm["ptx"] and built.asm["cubin"]


def test_the_self_check_goes_round_each_loop_twice(monkeypatch):
    pytest.importorskip("triton")
    from gpsample_kernels.triton import launch

    grids = []
    grid = launch._grid

    def watched(batch, m, n, every=False):
        rows, shares = grid(batch, m, n, every)
        grids.append((rows // batch.numel(), shares, math.ceil(n / chunks.BLOCK) // shares))
        return rows, shares

    monkeypatch.setattr(launch, "_grid", watched)
    monkeypatch.setattr(launch, "_run", lambda *given: None)
    for name in "contraction", "mean", "nearest", "block_minima", "anova_contraction":
        assert fused.fault(name, torch.device("cpu"), torch.float64)  # as nothing was computed
    assert len(grids) == 5 and min(map(min, grids)) >= 2


@pytest.mark.parametrize("trouble", ["wrong", "absent"])
def test_a_faulty_kernel_gives_way_to_torch_with_a_warning(trouble, monkeypatch):
    package = pytest.importorskip("gpsample_kernels.triton")
    monkeypatch.setenv("TRITON_INTERPRET", "1")
    monkeypatch.setattr(fused, "_checked", functools.cache(fused._checked.__wrapped__))
    if trouble == "wrong":
        stand_in = SimpleNamespace(
            matrix=lambda *given: fused.Plain.matrix(*given) + 1e-6, shared_among=nullcontext
        )
        monkeypatch.setattr(package, "launch", stand_in, raising=False)
    else:
        monkeypatch.delattr(package, "launch", raising=False)
        monkeypatch.setitem(sys.modules, "gpsample_kernels.triton.launch", None)
    x = torch.linspace(0, 1, 9, dtype=torch.float64)
    with in_torch(), pytest.warns(RuntimeWarning, match="'matrix' is not used") as caught:
        model = gs.Kriging().fit(x, x.sin())
    assert len(caught) == 1
    assert model.predict([0.3]).mean.item() == pytest.approx(0.29552, abs=1e-4)


def test_chunks_follow_free_memory_and_shrink_only_while_it_runs_out(monkeypatch):
    monkeypatch.setattr(chunks, "_budgets", {})
    monkeypatch.setattr(chunks, "free_bytes", lambda device: 2**30 * (1 + device.index))
    small, large = (chunks.chunk_rows(1024, torch.device("cuda", index)) for index in (0, 3))
    assert large == 4 * small == 2**14

    def cramped(points):
        if len(points) > 30:
            raise torch.OutOfMemoryError
        return (points.sum(-1),)

    with pretend_gpu():
        points = torch.rand(100, 2, device="cuda")
        assert torch.equal(chunks.map_rows(cramped, points, 400)[0], points.sum(-1))
        assert chunks.chunk_rows(1024, points.device) == small


def test_a_fit_goes_on_in_smaller_pieces_when_memory_runs_out(rand, monkeypatch):
    x = rand(4, 20, 2)
    evaluate = objectives.evaluate
    refused = []
    expected = gs.Kriging().fit(x, (4 * x).sin().sum(-1)).lengthscale

    def cramped(objective, family, system, vector, order):
        if len(vector) > 5:
            refused.append(len(vector))
            raise torch.OutOfMemoryError
        return evaluate(objective, family, system, vector, order)

    monkeypatch.setattr(objectives, "evaluate", cramped)
    with in_torch():
        found = gs.Kriging().fit(x, (4 * x).sin().sum(-1)).lengthscale
    assert refused and torch.allclose(found, expected, rtol=1e-3)


@pytest.mark.parametrize("sizes", [(2, 30, 7), (2, 1, 90), (70, 1, 1), (3, 5, 40)])
@pytest.mark.parametrize("p", [2, torch.inf])
def test_distances_are_taken_in_numbers_that_cuda_can_launch(sizes, p, rand, monkeypatch):
    batch, m, n = sizes
    cdist = torch.cdist
    a = rand(batch, m, 3)
    b = rand(n, 3)

    def limited(*given):
        found = cdist(*given)
        assert found.numel() <= 50
        return found

    monkeypatch.setattr(torch, "cdist", limited)
    monkeypatch.setattr(distances, "_MOST_AT_ONCE", 50)
    torch.testing.assert_close(distances.exact_distances(a, b, p), cdist(a, b, p))


@pytest.mark.parametrize(
    ("goal", "name", "small", "large"),
    [
        (
            "min",
            "ei",
            "starts=4:candidates=64",
            ["starts=16:candidates=64", "starts=4:candidates=512"],
        ),
        ("band:20:30", "cover", "starts=4", ["starts=16", "starts=4:candidates=512"]),
        ("band:20:30", "qor", "candidates=10", ["candidates=80"]),
        ("approximate", "local-variance", "starts=4", ["starts=16", "starts=4:candidates=512"]),
    ],
)
def test_the_work_of_a_step_grows_with_neither_seeds_nor_starts_nor_candidates(
    goal, name, small, large, monkeypatch, host_rand
):
    def three_rounds(minimize, race):
        """`minimize` with a fixed amount of work, as no entry drops out."""
        fixed = {"rounds": 3, "tolerance": -torch.inf, "race": race}
        return lambda *given, **named: minimize(*given, **named | fixed)

    monkeypatch.setattr(lbfgsb, "minimize", three_rounds(lbfgsb.minimize, race=None))
    monkeypatch.setattr(newton, "minimize", three_rounds(newton.minimize, race=-torch.inf))
    for limit in "distances._FEW", "streams._FEW":
        monkeypatch.setattr(f"gpsample_kernels.{limit}", 0)
    branin = gs.problems.get("branin")
    x = host_rand(12, 2)

    @pretend_gpu()
    def count(settings, seeds=1, starts=3):
        surrogate = gs.Kriging("gaussian", starts=starts)
        numbers = torch.arange(seeds, device="cuda")
        sampler = StudySampler.of(
            branin.space, as_goal(goal), f"{name}:{settings}", [], numbers, surrogate=surrogate
        )
        points = branin.space.from_unit(x.cuda()).repeat(seeds, 1, 1)
        observed = sampler.rules.observe(points, {"y": branin(points)})
        with counting() as counts:
            sampler.propose(observed, points[:, :0], 2)
        return vars(counts)

    count(small, seeds=2)  # which uploads the constants
    base = count(small, seeds=2)
    assert 0 < base["synchronisations"] < base["operations"] / 30
    for grown in count(small, seeds=16), count(small, 2, starts=9), *(count(s, 2) for s in large):
        assert grown["synchronisations"] <= base["synchronisations"]
        assert grown["operations"] <= 1.01 * base["operations"]  # a reshape may or may not copy


def test_doctor_reports_the_device_and_its_checks(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["doctor", "--device", "cpu"])
    table = dict(line.split(",", 1) for line in capsys.readouterr().out.splitlines())
    assert table["optimising Branin"] == "ok" and table["torch"] == torch.__version__
    assert table["device"].startswith("cpu")
