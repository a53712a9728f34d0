"""Limits on simulator outputs and on cheap functions of the inputs, as users state them."""

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, TypeAlias

from gpsample.core import InputError, figure, options, unknown, warn
from gpsample.space import formulas
from gpsample.space.formulas import Formula, brief
from gpsample.space.inputs import Choice, described
from gpsample.space.logic import Logic, is_logic
from gpsample.space.space import Space

ConstraintsLike: TypeAlias = "Constraint | str | Iterable[Constraint | str]"
_RELATION = re.compile(rf"(?<!\w)(?:{formulas.QUOTED})|(<=?|>=?|≤|≥|==?)")
_CHANCE = re.compile(r"(?<=[\d.])\s*@\s*(0?\.\d+)\s*$")
_FORMS = "'stress<=250', '1<=gain<=2', 'mass=3+-0.1' or 'a + b + c = 1'"


@dataclass(frozen=True)
class Constraint:
    """Keep `quantity` from `low` to `high`, or at `equals`.

    Args:
        quantity: The name of a simulator output, which gets its own model. Or something cheap,
            which no proposal violates: arithmetic over the inputs' names, such as "height / width",
            or a function of [..., d] inputs in their own units, in torch or NumPy. Text may state
            the limits too, as "a + b + c = 1" does, or join comparisons, as in
            "kind != steel or width <= 2".
        tolerance: How far from `equals` it may be. A linear formula needs none, and holds exactly.
        name: What to call a cheap quantity in results; by default its own name.
        cheap: Whether text is a formula or an output's name, where it could be either.
        probability: Where inputs scatter, the least with which it must hold. Text may state it, as
            "stress <= 200 @ 0.999" does. With none, an optimum keeps to it at its nominal values.
    """

    quantity: str | Callable[..., Any]
    low: float | None = None
    high: float | None = None
    _: KW_ONLY
    equals: float | None = None
    tolerance: float | None = None
    name: str | None = None
    cheap: bool | None = field(default=None, compare=False, repr=False)
    probability: float | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if not (isinstance(self.quantity, str) or callable(self.quantity)):
            raise InputError(
                f"A Constraint needs an output's name or a function, not {self.quantity!r}."
            )
        text = self.quantity if isinstance(self.quantity, str) else ""
        if (found := _CHANCE.search(text)) and _parts(text)[1]:
            vars(self).update(quantity=text[: found.start()], probability=_number(found[1]))
        if self.probability is not None:
            options.probability(self.probability, "A Constraint's probability")
        given = {self.low is None, self.high is None, self.equals is None, self.tolerance is None}
        if isinstance(self.quantity, str) and given == {True} and is_logic(self.quantity):
            vars(self).update(high=0, cheap=True)
        elif isinstance(self.quantity, str) and given == {True} and _parts(self.quantity)[1]:
            vars(self).update(_stated(self.quantity), _whole=True)
        bounded = (self.low, self.high) != (None, None)
        if bounded == (self.equals is not None) or (bounded and self.tolerance is not None):
            raise InputError("A Constraint needs low or high, or else equals.")
        low, high = self.limits
        if self.equals is not None and self.tolerance is None:
            self._require_linear()
        elif not low < high or (math.isinf(low) and math.isinf(high)):
            raise InputError(
                "A Constraint needs a finite limit and room between its limits, not "
                f"{figure(low)} to {figure(high)}; for an equality, give equals, with a positive "
                "tolerance or none."
            )

    @property
    def limits(self) -> tuple[float, float]:
        """The lowest and the highest value allowed."""
        if self.equals is not None:
            centre = options.real(self.equals, "equals")
            margin = 0 if self.tolerance is None else options.real(self.tolerance, "tolerance")
            return centre - margin, centre + margin
        low = -math.inf if self.low is None else options.real(self.low, "low", infinite=True)
        high = math.inf if self.high is None else options.real(self.high, "high", infinite=True)
        return low, high

    def __str__(self) -> str:
        own = getattr(self.quantity, "__name__", self.quantity)
        if self.cheap and isinstance(self.quantity, str) and is_logic(self.quantity):
            return self.quantity
        chance = f" with a probability of {self.probability}" * (self.probability is not None)
        return between(self.name or str(own), *self.limits) + chance

    def within(self, space: Space) -> "Constraint":
        """This constraint, with `cheap` settled by the names of the inputs."""
        if not isinstance(text := self.quantity, str):
            return replace(self, cheap=True)
        if self.cheap and is_logic(text):
            Logic(text, space).check()
            return self
        cheap = self._is_formula(text, space) if self.cheap is None else self.cheap
        if options.flag(cheap, "cheap"):
            text = formulas.quoted(text) if text in space.inputs else text
            _check(text, space, *self.limits)
        return replace(self, quantity=text, cheap=cheap)

    def _is_formula(self, text: str, space: Space) -> bool:
        """Any text can be an output's name, so a formula is what is plainly made of inputs."""
        whole, exact = "_whole" in vars(self), self.limits[0] == self.limits[1]
        if exact or (text not in space.inputs and len(text) > formulas.MOST_CHARACTERS):
            return True
        if text in space.inputs or not {*formulas.names_in(text)} & {*space.inputs}:
            return whole and text in space.inputs
        if re.search(r"\s[-+*/^]+\s|\(\(|^nonzero\(", text):
            return True
        try:
            strangers = [name for name in Formula.read(text).names if name not in space.inputs]
        except InputError:
            return False
        if strangers:
            warn(
                f"{text!r} is taken for an output's name, as {strangers[0]!r} is no input; if "
                "that is meant, say cheap=False."
            )
        return not strangers

    def _require_linear(self) -> None:
        text = self.quantity if isinstance(self.quantity, str) and self.cheap is not False else ""
        if not text or not (self.cheap or "_whole" in vars(self) or re.search("[-+*/'\"`]", text)):
            raise InputError("On an output or a function, equals must come with a tolerance.")
        if not Formula.read(text).is_linear:
            raise InputError(
                f"Only a linear equality holds exactly, so {brief(text)} needs a tolerance; or "
                "multiply it out, as a / b = 2 becomes a = 2 * b."
            )


def as_constraints(given: ConstraintsLike, space: Space) -> tuple[Constraint, ...]:
    """One or several constraints or their texts, each settled `within` the `space`."""
    listed = [*given] if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    for other in (each for each in listed if not isinstance(each, Constraint | str)):
        raise InputError(f"constraints must be gs.Constraint objects or text, not {other!r}.")
    return tuple((read_constraint(c) if isinstance(c, str) else c).within(space) for c in listed)


def read_constraint(text: str) -> Constraint:
    """The constraint that "stress<=250", "1<gain<2", "stress=:250" or "mass=3+-0.1" describes.

    Formulas may stand in place of the name, and on both sides of a single sign.
    """
    if not _parts(text)[1]:
        raise InputError(f"A constraint must look like {_FORMS}, not {brief(text)}.")
    return Constraint(text)


def between(name: str, low: float, high: float, shown: Callable[[float], str] = figure) -> str:
    """An interval as an inequality, with its ends as `shown` writes them."""
    if low == high:
        return f"{name} = {shown(low)}"
    if math.isinf(low) or math.isinf(high):
        return f"{name} ≤ {shown(high)}" if math.isinf(low) else f"{name} ≥ {shown(low)}"
    return f"{shown(low)} ≤ {name} ≤ {shown(high)}"


def _parts(text: str) -> tuple[list[str], str]:
    """The pieces of `text` between its relations, and those as a string of <, > and =."""
    formulas.require_short(text)
    found = [match for match in _RELATION.finditer(text) if match[1]]
    cuts = [0, *(place for match in found for place in match.span()), len(text)]
    pieces = [text[start:end].strip() for start, end in zip(cuts[::2], cuts[1::2], strict=True)]
    return pieces, "".join({"≤": "<", "≥": ">"}.get(match[1], match[1][0]) for match in found)


def _stated(text: str) -> dict[str, Any]:
    """The fields of the constraint that `text` states."""
    pieces, signs = _parts(text)
    first, *middle, last = pieces[::-1] if ">" in signs else pieces
    low, high, band = _number(first), _number(last), re.split(r"\+/?-|±", last)
    if signs in ("<<", ">>") and low is not None and high is not None and middle[0]:
        return {"quantity": middle[0], "low": low, "high": high}
    if signs == "=" and first and len(ends := last.split(":")) == 2:
        if all(not end.strip() or _number(end) is not None for end in ends):
            return {"quantity": first, "low": _number(ends[0]), "high": _number(ends[1])}
    elif signs == "=" and first and len(band) == 2 and None not in map(_number, band):
        return {"quantity": first, "equals": float(band[0]), "tolerance": float(band[1])}
    elif len(signs) == 1 and first and last:
        if low is not None and first[-1] not in "fFnNyY":  # "inf" on the left is a name
            return {"quantity": last, "equals" if signs == "=" else "low": low}
        if high is None:
            Formula.read(first)  # so that a fault is shown in the user's own words
            last = last if len(Formula.read(last).steps) == 1 else f"({last})"
            first = f"{first} - {last}"
            return {"quantity": first, "equals" if signs == "=" else "high": 0, "cheap": True}
        return {"quantity": first, "equals" if signs == "=" else "high": high}
    raise InputError(f"A constraint must look like {_FORMS}, not {brief(text)}.")


def _number(text: str) -> float | None:
    try:
        return float(text.replace("−", "-"))
    except ValueError:
        return None


def _check(text: str, space: Space, low: float, high: float) -> None:
    """Refuse a formula that cannot be a rule on the inputs."""
    formula = Formula.read(text)
    if not formula.names:
        raise InputError(f"The rule on {brief(text)} names no input.")
    for name in formula.names:
        if name not in space.inputs:
            raise InputError(
                f"In the rule on {brief(text)}: {unknown('input', name, space.inputs)} An output "
                "can only be limited by its name alone, and its equality needs a tolerance."
            )
        if isinstance(space.inputs[name], Choice):
            raise InputError(
                f"The rule on {brief(text)} does arithmetic with the choice {name!r}; if its "
                "options are amounts, make them Levels. To forbid a pair, write such as "
                f"'not ({name} == a and other == b)'."
            )
        entry = space.inputs[name]
        if (low == high or formula.uses("nonzero")) and (
            entry.when or getattr(entry, "periodic", 0)
        ):
            raise InputError(
                f"The rule on {brief(text)} cannot hold exactly, as {name} is {described(entry)}."
            )
    if formula.uses("nonzero") and not (formula.counted and low <= 0 and 1 <= high < math.inf):
        raise InputError(
            f"nonzero takes different inputs and a largest count, as in 'nonzero(a, b, c) <= 2', "
            f"not {brief(between(text, low, high))}."
        )
