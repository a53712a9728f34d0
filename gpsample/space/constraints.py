"""Limits on simulator outputs and on cheap functions of the inputs, as users state them."""

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, TypeAlias

from gpsample.core import InputError, figure, options, unknown, warn
from gpsample.space import formulas
from gpsample.space.descriptions import described
from gpsample.space.formulas import Formula
from gpsample.space.grammar import MOST_CHARACTERS, brief
from gpsample.space.inputs import Choice
from gpsample.space.logic import Logic, is_logic
from gpsample.space.space import Space
from gpsample.space.statements import Statement, misshapen

ConstraintsLike: TypeAlias = "Constraint | str | Iterable[Constraint | str]"

# What a formula may hold and an output's name hardly does: a spaced operator, "((" or "nonzero(".
_SURE_SIGN_OF_FORMULA = re.compile(r"\s[-+*/^]+\s|\(\(|^nonzero\(")
_OPERATOR_OR_QUOTE = re.compile("[-+*/'\"`]")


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

    Example:
        >>> strong = gs.Constraint("stress", high=250)  # an output, which gets a model
        >>> slender = gs.Constraint("1 <= height / width <= 3")  # cheap, so never violated
        >>> space = {"height": (1, 9), "width": (1, 9)}
        >>> study = gs.Study(space, gs.Minimize("mass"), constraints=[strong, slender])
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
        limits = self.low, self.high, self.equals, self.tolerance
        if isinstance(self.quantity, str) and all(limit is None for limit in limits):
            self._take_fields_from(Statement.read(self.quantity))
        if self.probability is not None:
            options.probability(self.probability, "A Constraint's probability")
        self._require_sound_limits()

    @property
    def limits(self) -> tuple[float, float]:
        """The lowest and the highest value allowed, which are infinite where there is no limit."""
        if self.equals is not None:
            centre = options.real(self.equals, "equals")
            margin = 0 if self.tolerance is None else options.real(self.tolerance, "tolerance")
            return centre - margin, centre + margin
        low = -math.inf if self.low is None else options.real(self.low, "low", infinite=True)
        high = math.inf if self.high is None else options.real(self.high, "high", infinite=True)
        return low, high

    def __str__(self) -> str:
        if self.cheap and isinstance(self.quantity, str) and is_logic(self.quantity):
            return self.quantity
        name = self.name or str(getattr(self.quantity, "__name__", self.quantity))
        inequality = between(name, *self.limits)
        if self.probability is None:
            return inequality
        return f"{inequality} with a probability of {self.probability}"

    def within(self, space: Space) -> "Constraint":
        """Return this constraint, with `cheap` settled by the names of the inputs of `space`.

        A rule that cannot apply to those inputs raises an `InputError`.
        """
        if not isinstance(self.quantity, str):
            return replace(self, cheap=True)
        text = self.quantity
        if self.cheap and is_logic(text):
            Logic(text, space).check()
            return self
        cheap = self._is_formula(text, space) if self.cheap is None else self.cheap
        if options.flag(cheap, "cheap"):
            if text in space.inputs:
                text = formulas.quoted(text)
            _require_rule_on_inputs(text, space, self.limits)
        return replace(self, quantity=text, cheap=cheap)

    @property
    def _limits_were_text(self) -> bool:
        """Whether it was given as "a <= 1", rather than as "a" and `high=1`."""
        return "_from_text" in vars(self)

    def _take_fields_from(self, statement: Statement) -> None:
        """Fill in the fields that the text states. One with no relation states none."""
        if not statement.relations:
            return
        fields = vars(self)  # the class is frozen
        if statement.probability is not None:
            fields.update(probability=statement.probability)
        if is_logic(statement.text):
            fields.update(quantity=statement.text, high=0, cheap=True)
            return
        stated = statement.limits()
        fields.update(
            quantity=stated.quantity,
            low=stated.low,
            high=stated.high,
            equals=stated.equals,
            tolerance=stated.tolerance,
            cheap=True if stated.is_difference else self.cheap,
            _from_text=True,
        )

    def _require_sound_limits(self) -> None:
        is_bounded = self.low is not None or self.high is not None
        is_equality = self.equals is not None
        if is_bounded == is_equality or (is_bounded and self.tolerance is not None):
            raise InputError("A Constraint needs low or high, or else equals.")
        low, high = self.limits
        if is_equality and self.tolerance is None:
            self._require_linear()
        elif not low < high or (math.isinf(low) and math.isinf(high)):
            raise InputError(
                "A Constraint needs a finite limit and room between its limits, not "
                f"{figure(low)} to {figure(high)}; for an equality, give equals, with a positive "
                "tolerance or none."
            )

    def _require_linear(self) -> None:
        """Refuse an equality without a tolerance, unless it is on a linear formula."""
        text = self.quantity if isinstance(self.quantity, str) else ""
        may_be_formula = self.cheap or self._limits_were_text or _OPERATOR_OR_QUOTE.search(text)
        if not text or self.cheap is False or not may_be_formula:
            raise InputError("On an output or a function, equals must come with a tolerance.")
        if not Formula.read(text).is_linear:
            raise InputError(
                f"Only a linear equality holds exactly, so {brief(text)} needs a tolerance; or "
                "multiply it out, as a / b = 2 becomes a = 2 * b."
            )

    def _is_formula(self, text: str, space: Space) -> bool:
        """Return whether `text` is a formula, where the user has not said so."""
        low, high = self.limits
        if low == high:  # only a formula can hold exactly
            return True
        if text in space.inputs:  # an output may have the name of an input
            return self._limits_were_text
        if len(text) > MOST_CHARACTERS:  # to be refused as a formula that is too long
            return True
        return _is_made_of_inputs(text, space)


def as_constraints(given: ConstraintsLike, space: Space) -> tuple[Constraint, ...]:
    """Return one or several constraints or their texts, each settled `within` the `space`."""
    entries = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    for entry in entries:
        if not isinstance(entry, Constraint | str):
            raise InputError(f"constraints must be gs.Constraint objects or text, not {entry!r}.")
    constraints = (read_constraint(entry) if isinstance(entry, str) else entry for entry in entries)
    return tuple(constraint.within(space) for constraint in constraints)


def read_constraint(text: str) -> Constraint:
    """Return the constraint that "stress<=250", "1<gain<2", "stress=:250" or "mass=3+-0.1" states.

    Formulas may stand in place of the name, and on both sides of a single relation.
    """
    if not Statement.read(text).relations:
        raise misshapen(text)
    return Constraint(text)


def between(name: str, low: float, high: float, shown: Callable[[float], str] = figure) -> str:
    """Return an interval as an inequality, with its ends as `shown` writes them."""
    if low == high:
        return f"{name} = {shown(low)}"
    if math.isinf(low):
        return f"{name} ≤ {shown(high)}"
    if math.isinf(high):
        return f"{name} ≥ {shown(low)}"
    return f"{shown(low)} ≤ {name} ≤ {shown(high)}"


def _is_made_of_inputs(text: str, space: Space) -> bool:
    """Return whether `text`, which is no input's name, is plainly arithmetic over the inputs.

    An output may have any name, such as "lift/drag", so text in doubt is taken for one.
    """
    if formulas.is_plain_name(text):  # the usual case, which needs no parser
        return False
    if not any(name in space.inputs for name in formulas.names_in(text)):
        return False
    if _SURE_SIGN_OF_FORMULA.search(text):
        return True
    try:
        names = Formula.read(text).names
    except InputError:
        return False
    unknown_names = [name for name in names if name not in space.inputs]
    if unknown_names:
        warn(
            f"{text!r} is taken for an output's name, as {unknown_names[0]!r} is no input; if "
            "that is meant, say cheap=False."
        )
    return not unknown_names


def _require_rule_on_inputs(text: str, space: Space, limits: tuple[float, float]) -> None:
    """Refuse a formula that cannot be kept within `limits` as a rule on the inputs."""
    low, high = limits
    formula = Formula.read(text)
    if not formula.names:
        raise InputError(f"The rule on {brief(text)} names no input.")
    is_count = formula.uses("nonzero")
    for name in formula.names:
        _require_numeric_input(name, text, space)
        entry = space.inputs[name]
        if (low == high or is_count) and (entry.when or getattr(entry, "periodic", False)):
            raise InputError(
                f"The rule on {brief(text)} cannot hold exactly, as {name} is {described(entry)}."
            )
    if is_count and not (formula.counted and low <= 0 and 1 <= high < math.inf):
        raise InputError(
            "nonzero takes different inputs and a largest count, as in 'nonzero(a, b, c) <= 2', "
            f"not {brief(between(text, low, high))}."
        )


def _require_numeric_input(name: str, text: str, space: Space) -> None:
    """Refuse a `name` in the formula `text` that is no input, or is a choice."""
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
