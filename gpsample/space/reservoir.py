"""Finding points that obey the cheap constraints, and drawing any number more from those."""

from dataclasses import dataclass

from torch import Tensor

from gpsample.core import InputError
from gpsample.engine.optimize.ascent import total_violation, usual_size
from gpsample.space.arithmetic import Arithmetic
from gpsample.space.logic import Logic
from gpsample.space.rules import SpaceRules
from gpsample_kernels import Stream, lbfgsb, take_rows

_SIZE = 1024  # points for each seed
_DRAWS = 8192  # among which those that come nearest to obeying are sought
_BURN_IN = 24  # steps of the random walk
# How far inside a limit a repair aims, in turn. Aiming a little inside gets there in finitely many
# steps, and a thin set needs a closer aim.
_MARGINS = (1e-4, 1e-10)
_JITTER = 1e-4  # the step of the walk along an axis on which two points agree
_DECADES = 2  # over which the lengths of its steps range


@dataclass(frozen=True, eq=False)
class Reservoir:
    """Allowed `points` [b, 1024, d] of the cube for each seed."""

    rules: SpaceRules
    points: Tensor

    @classmethod
    def find(cls, rules: SpaceRules, stream: Stream) -> "Reservoir":
        """Return the reservoir of each seed of `stream`, or raise if nothing obeys the `rules`."""
        count = _DRAWS if rules.has_cheap_limits else _SIZE
        if rules.subspace is None:
            points = stream.uniform(count, len(rules.space.axes))
        else:
            points = rules.subspace.sample(count, stream)
        if rules.has_cheap_limits:
            points = _nearest_to_obeying(rules, points)
        obeys = _obeys(rules, points)[..., 0]
        if not obeys.any(-1).all():
            raise _nothing_found(rules)

        # The points that obey take turns to fill every place.
        turn = obeys.new_ones(obeys.shape).cumsum(-1) % obeys.sum(-1, keepdim=True)
        obeying_first = (~obeys).byte().argsort(stable=True)
        reservoir = cls(rules, take_rows(points, obeying_first.gather(-1, turn)))
        if rules.has_cheap_limits:
            # Those that were repaired sit at the edge, and walk in from there.
            for step in range(_BURN_IN):
                reservoir = cls(rules, reservoir._walk(reservoir.points, stream.fork(step)))
        return reservoir

    def made_allowed(self, uniform: Tensor, stream: Stream) -> Tensor:
        """Return the `uniform` points [b, m, d] that obey, and new allowed ones for the others."""
        rules = self.rules
        drawn = take_rows(self.points, stream.fork("rows").bits(uniform.shape[-2]) % _SIZE)
        if rules.subspace is not None:
            uniform = rules.subspace.redraw(drawn, uniform, stream.fork("redraw"))
        if rules.has_cheap_limits:
            drawn = self._walk(drawn, stream.fork("walk"))
        return uniform.where(_obeys(rules, uniform), drawn)

    def _walk(self, start: Tensor, stream: Stream) -> Tensor:
        """One random step from `start` [b, m, d], unless it would leave the allowed set.

        It goes along the difference of two of the `points`, so that it suits a set of any shape.
        """
        count, dim = start.shape[-2:]
        first, second = (
            take_rows(self.points, rows % _SIZE) for rows in stream.bits(2, count).unbind(-2)
        )
        jitter = _JITTER * stream.fork("jolt").normal(count, dim)
        direction = first - second + jitter * (first == second)
        step = direction * 10 ** (-_DECADES * stream.fork("size").uniform(count, 1))
        subspace = self.rules.subspace
        moved = start + step if subspace is None else subspace.shifted(start, step)
        in_cube = ((moved >= 0) & (moved <= 1)).all(-1, keepdim=True)
        moved = moved.where(in_cube, start)
        return moved.where(_obeys(self.rules, moved), start)


def _obeys(rules: SpaceRules, points: Tensor) -> Tensor:
    """[b, m, 1], true for the `points` that are allowed once they are on their steps."""
    return rules.allows(rules.project(points))[..., None]


def _nearest_to_obeying(rules: SpaceRules, points: Tensor) -> Tensor:
    """The 1024 of `points` [b, m, d] that break the cheap limits least, each then repaired."""
    excess = rules.cheap_excess(points)
    scale = usual_size(excess)
    violation = total_violation(excess / scale)
    points = take_rows(points, violation.argsort(stable=True)[:, :_SIZE])
    for margin in _MARGINS:
        points = _repaired(rules, points, scale=scale, margin=margin)
    return points


def _repaired(rules: SpaceRules, points: Tensor, *, scale: Tensor, margin: float) -> Tensor:
    """`points`, with each that breaks a cheap limit moved downhill until it does not."""

    def projected(x: Tensor) -> Tensor:
        return x if rules.subspace is None else rules.subspace.project(x)

    def violation(x: Tensor, entry: Tensor) -> Tensor:
        seed = entry // _SIZE
        relative = rules.cheap_excess(projected(x)) / scale[seed, 0]
        return (relative + margin).relu().square().sum(-1)

    moved = lbfgsb.minimize(
        lbfgsb.differentiate(violation),
        points,
        points.new_zeros(()),
        points.new_ones(()),
        tolerance=1e-26,
        rounds=60,
        reach=0.2,
    )
    return points.where(_obeys(rules, points), projected(moved.x))


def _nothing_found(rules: SpaceRules) -> InputError:
    bounds = "the bounds with the fixed values" if rules.held else "the bounds"
    names = ", ".join([*rules.exact, *rules.cheap.intervals])
    message = (
        f"No point was found within {bounds} that obeys the cheap constraints {names}; loosen them "
        "or widen the bounds."
    )
    if not all(isinstance(cheap.function, Arithmetic | Logic) for cheap in rules.functions):
        message += " A limit on how many inputs are not zero is written 'nonzero(a, b, c) <= 2'."
    return InputError(message)
