"""An optimiser's rounds: masked, and free of synchronisation."""

import math

import pytest
import torch

import gpsample as gs
from counting import counting
from gpsample.engine.acquisition.level_sets import log_gpoi
from gpsample.engine.acquisition.normal import _plain_log_within
from gpsample_kernels import lbfgsb, newton
from gpsample_kernels.streams import Stream
from pretend_gpu import pretend_gpu


@pytest.mark.parametrize("optimiser", [lbfgsb, newton])
def test_a_round_never_waits_for_the_device(optimiser, monkeypatch):
    plain = optimiser._round
    counted = []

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
        x = torch.rand(3, 3, device="cuda")
        host = torch.rand(3)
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


def test_a_stream_gives_the_same_numbers_alone_together_and_in_any_amount():
    together = Stream.from_seeds(torch.tensor([3, 2**62])).fork("a").fork(7)
    alone = Stream.from_seeds(torch.tensor([2**62])).fork("a").fork(7)
    assert torch.equal(together.uniform(2**15)[1:, :9], alone.uniform(9))


@pytest.mark.parametrize("limits", [(-0.3, 0.4), (-math.inf, 0.1), (2, math.inf), (40, 41)])
def test_the_chance_of_a_band_has_the_slopes_of_its_plain_formula(limits, rand):
    given = [(4 * rand(9) - 2).requires_grad_(), (rand(9) + 0.05).requires_grad_()]
    low, high = given[0].new_tensor(limits)
    values = [function(*given, low, high) for function in (log_gpoi, _plain_log_within)]
    ours, plain = ((value, *torch.autograd.grad(value.sum(), given)) for value in values)
    torch.testing.assert_close(ours, plain)
