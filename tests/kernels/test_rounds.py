"""An optimiser's rounds: masked, free of synchronisation, and the same once compiled."""

import math
from dataclasses import replace

import pytest
import torch

import gpsample as gs
from counting import counting
from gpsample.criteria import log_gpoi
from gpsample.criteria.normal import _plain_log_within
from gpsample.models.kriging.fitting.search import Search
from gpsample_kernels import compiling, lbfgsb, newton
from gpsample_kernels.streams import Stream
from pretend_gpu import pretend_gpu

HARTMANN = gs.problems.get("hartmann6")


def study_with(compiler, strategy=None, goal="min", batch=1):
    study = gs.Study(HARTMANN.space, goal, strategy, initial=20, device="cpu")
    study._ledger.sampler = replace(study._ledger.sampler, compiler=compiler)
    study.tell(x := study.ask(20), HARTMANN(x))
    return study.ask(batch)


@pytest.mark.parametrize("optimiser", [lbfgsb, newton])
def test_a_round_never_waits_for_the_device(optimiser, monkeypatch):
    plain, counted = optimiser._round, []

    def watched(*given):
        with counting() as counts:
            state = plain(*given)
        counted.append(
            (counts.synchronisations, counts.operations, state.x.shape, given[2].x.shape)
        )
        return state

    monkeypatch.setattr(optimiser, "_round", watched)
    problem = gs.problems.get("hartmann6:dim=20")  # so that a Newton step has over 16 unknowns
    with pretend_gpu():
        gs.run(problem, problem.space, "min", initial=30, budget=32, device="cuda")
    assert len(counted) > 5
    assert all(waits == 0 < work and after == before for waits, work, after, before in counted)


def test_looking_less_often_changes_no_result(host_rand):
    def solved(device):
        start = 4 * shares.to(device) - 2
        objective = lbfgsb.differentiate(lambda x, _: (x**4 - x).sum(-1))
        return lbfgsb.minimize(
            objective, start, start * 0 - 2, start * 0 + 2, tolerance=1e-3
        ).x.cpu()

    shares = host_rand(5, 3)
    with pretend_gpu():
        assert torch.equal(solved("cuda"), solved("cpu"))


def test_the_counter_sees_every_kind_of_wait():
    with pretend_gpu():
        x, host = torch.rand(3, 3, device="cuda"), torch.rand(3)
        waiting = [x.tolist, x.cpu, host.cuda, lambda: x[x > 0], lambda: x[[0, 1]], x.svd]
        waiting.append(lambda: torch.cholesky_inverse(x[None]))
        waiting.append(lambda: torch.linalg.solve_ex(*torch.rand(2, 1, 17, 17, device="cuda")))
        for work in *waiting, lambda: torch.linalg.eigh(x), lambda: x.new_tensor([1]), x.nonzero:
            with counting() as counts:
                work()
            assert counts.synchronisations >= 1
        with counting() as counts:
            x.exp().sum()[None]
        assert (counts.operations, counts.synchronisations) == (2, 0)


def test_padding_changes_neither_the_likelihood_nor_a_prediction(rand):
    x = rand(2, 14, 3)
    x[:, 1] = x[:, 0]
    y, mask = (4 * x).sin().sum(-1) + 0.05 * rand(2, 14), rand(2, 14) > 0.2
    model = gs.Kriging("matern52", "linear").fit(x, y, mask=mask, warn=False)
    torch.testing.assert_close(model.padded(32)(new := rand(2, 5, 3)), model.predict(new))
    system, family = model.samples.system(), model.family
    box = family.box(model.samples.span, x[:, 0]).append(-5, -5, -5)
    plain, padded = (Search(family, "likelihood", own, box) for own in (system, system.padded(32)))
    given = box.centre[:, 0], torch.arange(2, device=x.device), 2
    torch.testing.assert_close(padded._evaluate(*given), plain._evaluate(*given))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("strategy", "goal"), [("ei", "min"), (None, "min"), (None, "near-min:0.5")], ids=str
)
def test_rounds_compile_whole_and_propose_the_same(strategy, goal):
    compiler = compiling.Compiler("eager")
    found = study_with(compiler, strategy, goal)
    assert not compiler.fault and compiling._ran
    torch.testing.assert_close(found, study_with(None, strategy, goal), atol=0.01, rtol=0)


@pytest.mark.slow
@pytest.mark.real_card
def test_inductor_finds_the_same_minima(rand):
    objective = lbfgsb.differentiate(lambda x, _: (x**4 - x).sum(-1))
    ends = torch.tensor([-2.0, 2]).to(rand(1))
    with compiling.using(compiler := compiling.Compiler()):
        found = lbfgsb.minimize(objective, rand(5, 3), *ends).x
    assert not compiler.fault
    assert torch.allclose(found, torch.full_like(found, 0.25 ** (1 / 3)), atol=1e-4)


@pytest.mark.parametrize(("trouble", "words"), [("absent", "no compiler"), ("wrong", "differ")])
def test_a_faulty_compiler_gives_way_to_the_plain_path(trouble, words, monkeypatch):
    def run(backend, advance, objective, state):
        if trouble == "absent":
            raise RuntimeError("no compiler")
        return advance(lambda x: [2 * own for own in objective(x)], state)

    monkeypatch.setattr(compiling, "_run", run)
    monkeypatch.setattr(compiling, "_ran", [1])
    monkeypatch.setattr(compiling, "_unchecked", {1})
    with pytest.warns(RuntimeWarning, match=words) as caught:
        found = gs.run(HARTMANN, HARTMANN.space, "min", "ei", initial=20, budget=22, compile=True)
    expected = gs.run(HARTMANN, HARTMANN.space, "min", "ei", initial=20, budget=22)
    assert len(caught) == 1
    torch.testing.assert_close(found.x, expected.x, atol=0.01, rtol=0)


def test_a_comparison_takes_compile_and_reuses_plain_runs(tmp_path):
    settings = {"budget": 8, "seeds": 2, "path": tmp_path, "progress": False}
    gs.compare("branin", "ei", **settings)
    assert gs.compare("branin", "ei", compile=True, **settings).reused == 2
    with pytest.raises(gs.InputError, match="compile"):
        gs.compare("branin", "ei", compile="yes", **settings)


def test_a_stream_gives_the_same_numbers_alone_together_and_in_any_amount():
    together = Stream.from_seeds(torch.tensor([3, 2**62])).fork("a").fork(7)
    alone = Stream.from_seeds(torch.tensor([2**62])).fork("a").fork(7)
    assert torch.equal(together.uniform(2**15)[1:, :9], alone.uniform(9))


@pytest.mark.parametrize("limits", [(-0.3, 0.4), (-math.inf, 0.1), (2, math.inf), (40, 41)])
def test_the_chance_of_a_band_has_the_slopes_of_its_plain_formula(limits, rand):
    given = [(4 * rand(9) - 2).requires_grad_(), (rand(9) + 0.05).requires_grad_()]
    values = [own(*given, *given[0].new_tensor(limits)) for own in (log_gpoi, _plain_log_within)]
    ours, plain = ((value, *torch.autograd.grad(value.sum(), given)) for value in values)
    torch.testing.assert_close(ours, plain)
