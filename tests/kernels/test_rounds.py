"""An optimiser's rounds on a GPU that lacks the extra, and the counting of waits."""

import math

import pytest
import torch

from counting import counting
from gpsample.engine.acquisition.level_sets import log_gpoi
from gpsample.engine.acquisition.normal import _plain_log_within
from gpsample_kernels import lbfgsb, newton
from gpsample_kernels.quartic import Quartic
from gpsample_kernels.streams import Stream
from pretend_gpu import pretend_gpu


@pytest.mark.parametrize("optimiser", [lbfgsb, newton])
def test_with_the_state_on_the_host_only_a_rounds_results_are_waited_for(optimiser):
    results = 2 if optimiser is lbfgsb else 3

    def solved(device, rounds):
        bowl = Quartic(20, torch.device(device))
        settings = bowl.search(8) | {"rounds": rounds}
        with counting() as counts:
            found = optimiser.minimize(bowl if results == 2 else bowl.with_curvature, **settings)
        assert found.rounds == rounds and found.x.device.type == device
        return found.x.cpu(), counts.synchronisations

    with pretend_gpu():
        x, waits = solved("cuda", rounds=3)
        assert waits - solved("cuda", rounds=2)[1] == results
        torch.testing.assert_close(x, solved("cpu", rounds=3)[0])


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
