"""Running an optimiser's rounds through `torch.compile`, if they agree with the plain ones."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

import torch
from torch import Tensor

_BUCKETS = (64, 96, 128, 192, 256, 384, 512)  # samples; with more, the arithmetic is the cost
_MOST_GRAPHS = 256
# A nearly singular matrix magnifies rounding, so that two right gradients can differ this much.
_TOLERANCE = 0.05

_current: ContextVar["Compiler | None"] = ContextVar("compiler", default=None)
_unchecked: set[int] = set()  # the graphs that have not yet been held against the plain path
_ran: list[int] = []


class Compiler:
    """Compiles rounds with one of torch's backends. After any fault it runs them plainly."""

    def __init__(self, backend: str = "inductor") -> None:
        self.backend, self.fault = backend, ""

    def run(self, advance: Callable[[Any, Any], Any], objective: Any, state: Any) -> Any:
        """`advance(objective, state)`, for a state as `rounds` has it."""
        if self.fault:
            return advance(objective, state)
        try:
            with warnings.catch_warnings(action="ignore"):
                found = _run(self.backend, advance, objective, state)
            if not _unchecked.intersection(_ran):
                return found
        except Exception as error:  # there may be no compiler, or code that cannot be traced
            reason = str(error).strip().partition("\n")[0]
            return self._fall_back(f"{type(error).__name__}: {reason}", advance(objective, state))
        agrees = _agrees(state, found, plain := advance(objective, state))
        if agrees is False:
            return self._fall_back("its results differ from the plain ones", plain)
        _unchecked.difference_update(_ran if agrees else ())
        return found if agrees else plain

    def _fall_back(self, fault: str, result: Any) -> Any:
        self.fault = fault
        words = f"compile=True has no effect from here on, and the plain path is used ({fault})."
        warnings.warn(words, RuntimeWarning, stacklevel=2)
        return result


@contextmanager
def using(compiler: Compiler | None) -> Iterator[None]:
    """Within this, rounds go through the `compiler`; with None, they are plain."""
    token = _current.set(compiler)
    try:
        yield
    finally:
        _current.reset(token)


def active() -> Compiler | None:
    """The compiler in use, if there is one that works."""
    compiler = _current.get()
    return None if compiler is None or compiler.fault else compiler


def bucket(samples: int) -> int | None:
    """The size to pad so many `samples` to, so that one graph serves many steps; None for plain."""
    return next((size for size in _BUCKETS if size >= samples), None) if active() else None


def _run(backend: str, advance: Any, objective: Any, state: Any) -> Any:
    _ran.clear()
    limits = {"recompile_limit": _MOST_GRAPHS, "accumulated_recompile_limit": 4 * _MOST_GRAPHS}
    graphed = backend == "inductor" and state.x.is_cuda
    if graphed:
        torch.compiler.cudagraph_mark_step_begin()
    with torch._dynamo.config.patch(limits), torch.no_grad():
        found = _compiled(backend, graphed)(advance, objective, state)
    # A CUDA graph writes its next results over these.
    return type(found)(*(field.clone() for field in found)) if graphed else found


@cache
def _compiled(backend: str, graphed: bool) -> Callable[..., Any]:
    def noting(graph: Any, examples: list[Tensor]) -> Callable[..., Any]:
        patches = {"config_patches": {"triton.cudagraphs": True}} if graphed else {}
        built = torch._dynamo.lookup_backend(backend)(graph, examples, **patches)

        def run(*inputs: Any) -> Any:
            _ran.append(id(run))
            return built(*inputs)

        _unchecked.add(id(run))
        return run

    def one_round(advance: Any, objective: Any, state: Any) -> Any:
        return advance(objective, state)

    return torch.compile(one_round, fullgraph=True, backend=noting)


def _agrees(before: Any, found: Any, plain: Any) -> bool | None:
    """Whether two states match, in the entries that moved in the plain one; None if none did."""
    if not (moved := (plain.x != before.x).any(-1)).any():
        return None
    for ours, theirs, old in zip(found, plain, before, strict=True):
        ours, theirs, old = (
            field[moved].flatten(1).double().nan_to_num(0, 0, 0) for field in (ours, theirs, old)
        )
        size = theirs.norm(dim=-1) + old.norm(dim=-1)
        if not ((ours - theirs).norm(dim=-1) <= _TOLERANCE * size).any():
            return None if int(moved.sum()) == 1 and torch.equal(found.x, before.x) else False
    return True
