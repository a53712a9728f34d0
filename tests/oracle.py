"""Holding the compiled loops to the torch forms of the same formulas."""

from contextlib import contextmanager
from unittest import mock

from gpsample_kernels.native import functions


def in_torch():
    """A context in which the CPU takes the way of a GPU, wherever torch has a form of a loop."""
    return mock.patch.object(functions, "_holds_its_values", return_value=False)


@contextmanager
def loops_called():
    """Yields a set, which gathers names such as "posterior.moments"."""
    names = set()
    call = functions.loop.__call__

    def watched(loop, *arguments, **named):
        names.add(loop.name.removeprefix("gpsample_kernels.loops."))
        call(loop, *arguments, **named)

    with mock.patch.object(functions.loop, "__call__", watched):
        yield names


def both_ways(work, *loops):
    """The results of `work` with these `loops`, and in torch without them."""
    with loops_called() as called:
        compiled = work()
    assert called >= set(loops)
    with in_torch(), loops_called() as called:
        plain = work()
    assert called.isdisjoint(loops)
    return compiled, plain
