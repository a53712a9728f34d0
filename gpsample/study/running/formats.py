"""Keeping what a study records equal to what its program is given, where a format rounds."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from gpsample.core import CPU, InputError
from gpsample.space.space import Space
from gpsample.study.running.command import Command
from gpsample.study.running.placeholders import Placeholder, as_read, written
from gpsample.study.study import Study

_PROBES = 200  # values of each input on which its formats are tried
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2
_COARSEST = 0.025  # the share of its range by which a format may move an input


@dataclass(frozen=True)
class Formats:
    """The `placeholders` of a program that have a format, for the inputs of a `space`."""

    space: Space
    placeholders: list[Placeholder]

    @classmethod
    def of(cls, command: Command, space: Space) -> "Formats":
        """Return those in the arguments and templates of the `command`."""
        return cls(space, [place for place in command.placeholders(space.names) if place.form])

    def check(self, study: Study) -> None:
        """Refuse a format under which the program could not run what the `study` asks of it."""
        if not self.placeholders:
            return
        probes = self._probes()
        for place in self.placeholders:
            self._check_range(place, probes)

        results = study._results
        run_as_given = {"baseline": results.baseline_x, "candidates": study._candidates}
        for kind, x in run_as_given.items():
            if x is None:
                continue
            for place in self.placeholders:
                self._require_exact(place, x.reshape(-1, self.space.dim), whose=f" of the {kind}")

        design = study._remaining_design()
        broken = results.rules.obeyed(design) & ~results.rules.obeyed(self.rounded(design))
        if 2 * broken.sum() > len(design):
            raise InputError(
                f"Rounded as by {self.placeholders[0]}, most points break a rule on the inputs; "
                "give the formats more digits."
            )

    def rounded(self, x: Tensor) -> Tensor:
        """Return the points `x` [q, d] as the program reads them, rounded inwards at a bound."""
        x = x.clone()
        for place in self.placeholders:
            entry = self.space.inputs[place.name]
            if entry.width and not entry.discrete:
                column = self.space.names.index(place.name)
                values = x[:, column].tolist()
                read = [_read_within(value, place.form, entry) for value in values]
                x[:, column] = x.new_tensor(read)
        return x

    def _probes(self) -> Tensor:
        """Points [n, d] that are evenly spread in each input, and have no round values."""
        steps = torch.arange(1, _PROBES + 1, dtype=torch.float64, device=CPU)[:, None]
        shares = steps * _GOLDEN_RATIO % 1
        return self.space.from_shares(shares.expand(-1, len(self.space.free)))

    def _check_range(self, place: Placeholder, probes: Tensor) -> None:
        """Refuse a format that cannot write its input's values, or cannot tell them apart."""
        entry = self.space.inputs[place.name]
        try:
            for value in self._values(place, probes):
                written(value, place.form)
        except (ValueError, TypeError) as error:
            raise InputError(f"{place} cannot write that input: {error}.") from None
        if entry.discrete or not entry.width:
            self._require_exact(place, probes, whose="")
            return
        column = self.space.names.index(place.name)
        wanted = probes[:, column]
        read = wanted.new_tensor([as_read(value, place.form) for value in wanted.tolist()])
        if entry.log:
            wanted = wanted.log()
            read = read.log()
        if (read - wanted).abs().max() > _COARSEST * (wanted.max() - wanted.min()):
            raise InputError(
                f"{place} has too few digits to tell that input's values apart; give it more, "
                f"as in {{{place.name}:.6g}}, or give the input a step."
            )

    def _require_exact(self, place: Placeholder, x: Tensor, whose: str) -> None:
        """Refuse a format that alters a value in `x` [n, d], which must be run as it is."""
        for value in self._values(place, x):
            if not _is_exact(value, place.form):
                text = written(value, place.form)
                raise InputError(
                    f"{place} would write the value {value}{whose} as {text.strip()}; give it more "
                    "digits."
                )

    def _values(self, place: Placeholder, x: Tensor) -> list[Any]:
        """The different values that the input has in `x` [n, d]."""
        column = x[:, self.space.names.index(place.name)]
        entry = self.space.inputs[place.name]
        return [entry.value(code) for code in column.unique().tolist()]


def _is_exact(value: Any, form: str) -> bool:
    """Whether a program reads `value` itself where that is written in this format."""
    text = written(value, form)
    if isinstance(value, str):
        return value in text
    try:
        return math.isclose(as_read(value, form), value, rel_tol=1e-9)
    except ValueError:  # an integer's format, which keeps it whole
        return True


def _read_within(value: float, form: str, entry: Any) -> float:
    """`value` as it is read in this format, within the bounds of the `entry` if it was before."""
    read = as_read(value, form)
    if not entry.low <= value <= entry.high:
        return read
    step = value - read  # inwards, if rounding has passed a bound
    while not entry.low <= read <= entry.high and abs(step) < entry.high - entry.low:
        read = as_read(value + step, form)
        step *= 1.5
    return read
