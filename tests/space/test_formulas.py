import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import gpsample as gs
from gpsample.space.constraints import read_constraint
from gpsample.space.formulas import MOST_CHARACTERS, Formula

VALUES = {"a": 0.7, "b": 1.9, "c": 0.2}
SPACE = {"a": (0, 1), "b": (0, 1), "c": (0, 1), "wall (mm)": (1, 2), "m": gs.Choice(["x", "y"])}


def value_of(text, values=VALUES):
    tensors = {name: torch.tensor(value, dtype=torch.float64) for name, value in values.items()}
    return Formula.read(text)(tensors).item()


def settled(constraint):
    return gs.Study(SPACE, "min", constraints=constraint, initial=0).constraints[0]


expressions = st.recursive(
    st.sampled_from(["a", "b", "c", "2", "0.5", "1e-1"]),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from([" + ", "-", "*", " / "]), inner).map("".join),
        inner.map("({})".format),
        inner.map("-{}".format),
        inner.map("({})**2".format),
        st.tuples(inner, inner).map(lambda pair: "max({}, {})".format(*pair)),
    ),
    max_leaves=10,
)


@given(expressions)
def test_a_formula_means_what_it_does_in_python(text):
    try:
        expected = eval(text, {"max": max}, VALUES)
    except ZeroDivisionError:
        return
    assert value_of(text) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-b^2", -(1.9**2)),
        ("2^-b^2", 2 ** -(1.9**2)),
        ("sqrt(a) × log(b) − abs(-c)", math.sqrt(0.7) * math.log(1.9) - 0.2),
        ("'a' + \"b\" + `c`", 2.8),
        ("+".join("a" * 4000), 2800),
    ],
    ids=range(5),
)
def test_powers_functions_quotes_and_long_sums(text, expected):
    assert value_of(text) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "linear"),
    [("2 * (a - b) / 3 + 1", True), ("sqrt(2) * a", True), ("a * b", False), ("1 / a", False)],
)
def test_linear_formulas_are_known_as_such(text, linear):
    assert Formula.read(text).is_linear is linear


@pytest.mark.parametrize(
    ("text", "quantity", "limits", "cheap"),
    [
        ("a + b + c = 1", "a + b + c", (1, 1), True),
        ("1 == a+b", "a+b", (1, 1), True),
        ("a / b <= 3", "a / b", (-math.inf, 3), True),
        ("0.2 < a*b < 0.5", "a*b", (0.2, 0.5), True),
        ("a >= b + c", "b + c - a", (-math.inf, 0), True),
        ("a <= b + c", "a - (b + c)", (-math.inf, 0), True),
        ("a * b = 0.2 +- 0.1", "a * b", (0.1, pytest.approx(0.3)), True),
        ("'wall (mm)' * a <= 1", "'wall (mm)' * a", (-math.inf, 1), True),
        ("wall (mm) <= 1.5", "'wall (mm)'", (-math.inf, 1.5), True),
        ("stress<=250", "stress", (-math.inf, 250), False),
        ("lift/drag >= 9", "lift/drag", (9, math.inf), False),
        ("young's modulus=:3", "young's modulus", (-math.inf, 3), False),
    ],
)
def test_text_states_a_rule_or_a_limit_on_an_output(text, quantity, limits, cheap):
    for constraint in map(settled, (text, gs.Constraint(text))):
        assert (constraint.quantity, constraint.limits, constraint.cheap) == (
            quantity,
            limits,
            cheap,
        )


def test_an_output_keeps_any_name_that_it_could_have():
    for name in "a", "Force (N)", "p/p0", "max stress", "a (max)":
        assert not settled(gs.Constraint(name, high=1)).cheap
    assert not settled(gs.Constraint("a - b", high=1, cheap=False)).cheap
    assert settled(gs.Constraint("a", high=1, cheap=True)).cheap
    with pytest.warns(gs.GpsampleWarning, match="'load' is no input"):
        assert not settled(gs.Constraint("load/a", high=1)).cheap


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a + bb <= 1", "Unknown input 'bb' .did you mean 'b'"),
        ("a + * b <= 1", "needs a name or a finite number at '\\*'"),
        ("(a + b <= 1", "needs '\\)' at its end"),
        ("a + 2 b <= 1", "needs an operator"),
        ("a * b = 1", "needs a tolerance"),
        ("mass = 3", "needs a tolerance"),
        ("a + m <= 1", "make them Levels"),
        ("a - a = 1", "must depend on an input"),
        ("a / 0 = 1", "be finite"),
        ("nonzero(a, b) >= 1", "largest count"),
        ("nonzero(a, b) + c <= 1", "largest count"),
        ("a + b = 3", "No point was found"),
        ("a < b < c", "must look like"),
        ("a + b", "must look like"),
        ("a + __import__('os').getcwd() <= 1", "Unknown function '__import__'"),
        ("a + b.real <= 1", "needs an operator"),
        ("(" * 40 + "a" + ")" * 40 + " <= 1", "nested beyond the limit of 32"),
        ("b + " + "-" * 5000 + "a <= 1", "nested beyond"),
        ("a + " * MOST_CHARACTERS + "a <= 1", "beyond the limit of 10,000"),
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_rule_gets_a_short_explanation(text, words):
    with pytest.raises(gs.InputError, match=words) as caught:
        settled(text)
    assert len(str(caught.value)) < 400


@given(st.text("ab12.e+-*/^()<=>:,'\" ", max_size=14))
def test_any_text_is_a_constraint_or_an_input_error(text):
    try:
        low, high = read_constraint(text).within(gs.Space(SPACE)).limits
    except (gs.InputError, gs.GpsampleWarning):
        return
    assert low <= high


def test_a_sum_of_steps_may_reach_its_limit():
    space = dict.fromkeys("ab", gs.Real(0, 1, step=0.1))
    study = gs.Study(space, "min", "random", "a + b <= 0.3", initial=0)
    assert study.room(100) == 10 and [0.1, 0.2] in study.ask(10).tolist()
