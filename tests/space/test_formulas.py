import math
import pickle
import random
import subprocess
import sys

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import gpsample as gs
from gpsample.space.constraints import read_constraint
from gpsample.space.formulas import Formula, names_in, renamed
from gpsample.space.grammar import MOST_CHARACTERS, MOST_DEPTH
from gpsample.space.logic import Logic, is_logic

VALUES = {"a": 0.7, "b": 1.9, "c": 0.2}
SPACE = {"a": (0, 1), "b": (0, 1), "c": (0, 1), "wall (mm)": (1, 2), "m": gs.Choice(["x", "y"])}
OF_ONE_ARGUMENT = {"abs": abs} | {
    name: getattr(math, name) for name in ("sqrt", "exp", "log", "log10", "sin", "cos", "tan")
}


def value_of(text, values=VALUES):
    tensors = {name: torch.tensor(value, dtype=torch.float64) for name, value in values.items()}
    return Formula.read(text)(tensors).item()


def settled(constraint):
    return gs.Study(SPACE, "min", constraints=constraint, initial=0)._constraints[0]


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


def random_formula(rng, depth):
    """A formula in Python's spelling, whose meaning rests on precedence and associativity."""
    if depth == 0:
        return rng.choice(["a", "b", "c", "2.", ".5", "1e-1", "1.5E+0"])
    first = random_formula(rng, rng.randrange(depth))
    second = random_formula(rng, depth - 1)
    return rng.choice(
        [
            *(f"{first}{sign}{second}" for sign in ("+", " - ", "*", " / ", "/", "**")),
            f"{rng.choice('+-')}{second}",
            f"({second})",
            f"{rng.choice(list(OF_ONE_ARGUMENT))}({second})",
            f"{rng.choice(['min', 'max'])}({first}, {second}, c)",
        ]
    )


def random_logic(rng, depth):
    if depth == 0:
        if rng.random() < 0.3:
            return f"m {rng.choice(['==', '!='])} {rng.choice(['x', 'y', repr('x')])}"
        left = rng.choice(["a", "(a + b) / 2", "max(a, (b))", "-c + 1"])
        return f"{left} {rng.choice(['<', '<=', '>', '>=', '==', '!='])} {rng.choice(['c', '0.5'])}"
    first = random_logic(rng, rng.randrange(depth))
    second = random_logic(rng, depth - 1)
    return rng.choice(
        [f"{first} and {second}", f"{first} or {second}", f"not {second}", f"({second})"]
    )


def test_seeded_formulas_agree_with_pythons_arithmetic_in_every_spelling():
    rng = random.Random(0)
    compared = 0
    for _ in range(500):
        text = random_formula(rng, depth=5)
        try:
            expected = eval(text, dict(OF_ONE_ARGUMENT), VALUES)
        except (ArithmeticError, ValueError, TypeError):  # outside a function's real domain
            continue
        if isinstance(expected, complex) or math.isnan(value_of(text)):  # (-1) ** 0.5 within it
            assert "**" in text
            continue
        compared += 1
        assert value_of(text) == pytest.approx(expected, rel=1e-8), text
        typeset = text.replace("**", "^").replace("*", "×").replace(" - ", " − ")
        assert Formula.read(typeset) == Formula.read(text)
    assert compared > 350


def test_seeded_logic_agrees_with_pythons():
    rng = random.Random(0)
    space = gs.Space(SPACE)
    # On a grid, so that sides are often equal.
    rows = [[*rng.choices([0, 0.25, 0.5, 1], k=3), 1, rng.randrange(2)] for _ in range(12)]
    points = [{"a": a, "b": b, "c": c, "m": "xy"[m], "x": "x", "y": "y"} for a, b, c, _, m in rows]
    for _ in range(150):
        text = random_logic(rng, depth=4)
        holds = Logic(text, space)(torch.tensor(rows, dtype=torch.float64)) < 0
        assert holds.tolist() == [eval(text, {}, point) for point in points], text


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
        ("Force (N <= 1_000", "Force (N", (-math.inf, 1000), False),
        ("a:b = -inf:2", "a:b", (-math.inf, 2), False),
        ("offset = −3 ± 1", "offset", (-4, -2), False),
        ("3 >= salt-and-pepper >= 1", "salt-and-pepper", (1, 3), False),
        ("200 >= gain @ 0.5", "gain @ 0.5", (-math.inf, 200), False),
        ("a = b +- c", "a - (b +- c)", (0, 0), True),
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
        ("a + wall (in mm) <= 1", "Unknown function 'wall'.*in quotes"),
        ("a + abs(b, c) <= 1", "abs takes one argument"),
        ("a + 1e999 <= 1", "a finite number at '1e999'"),
        ("a = 1:b", "must look like"),
        ("a != 1 or b", "'b' must be one comparison"),
        ("a != 1 or 0 < b < 1", "'0 < b < 1' must be one comparison"),
        ("not (a > 1 or (b > 1 and c > 1)", "needs '\\)' at its end"),
        ("a != 1) or b > 1", "unmatched '\\)' at '\\) or b > 1'"),
        ("not " * 2000 + "a != 1", "nested beyond the limit of 32"),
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


@given(st.lists(st.sampled_from([*"am1()'@<=:", "!=", " and ", " or ", "not "]), max_size=10))
def test_any_text_is_logic_or_an_input_error(words):
    try:
        excess = Logic("".join(words), gs.Space(SPACE))(torch.ones(3, 5, dtype=torch.float64))
    except gs.InputError:
        return
    assert excess.shape == (3,)


@pytest.mark.parametrize(
    "nested",
    [
        lambda n: "(" * n + "a" + ")" * n + "^2",
        lambda n: "abs(" * n + "a" + ")" * n,
        lambda n: "-" * n + "a",
        lambda n: "1^" * n + "a",
    ],
    ids=["brackets", "calls", "signs", "powers"],
)
def test_a_formula_may_be_nested_up_to_the_limit(nested):
    assert Formula.read(nested(MOST_DEPTH)).names == ["a"]
    with pytest.raises(gs.InputError, match="nested beyond"):
        Formula.read(nested(MOST_DEPTH + 1))


@pytest.mark.parametrize(
    "option", ["Ti-6Al-4V", "not set", "o'neil", "steel (hot and cold)", "(0, 1]", "[1, 2)", "a)"]
)
def test_an_odd_option_needs_no_quotes(option):
    space = gs.Space({"kind": gs.Choice(["plain", option])})
    x = torch.tensor([[0.0], [1.0]], dtype=torch.float64)
    for text in f"kind != {option}", f"not (kind == {option})", f'kind != "{option}"':
        assert (Logic(text, space)(x) < 0).tolist() == [True, False]


def test_two_apostrophes_in_logic_are_no_quotation():
    space = gs.Space({"kind": gs.Choice(["o'neil", "o'hara", "smith"])})
    rule = read_constraint("kind == o'neil or kind == o'hara").within(space)
    x = torch.tensor([[0.0], [1.0], [2.0]], dtype=torch.float64)
    assert (Logic(rule.quantity, space)(x) < 0).tolist() == [True, True, False]


def test_an_input_called_e_is_no_number():
    assert is_logic("E <= 2 and b <= 3") and not is_logic("1E0 <= wear and tear <= 3")


def test_a_keyword_of_logic_may_be_a_name_in_a_formula():
    assert value_of("or + not * and", {"or": 1, "not": 2, "and": 3}) == 7


def test_a_probability_is_read_only_with_the_limits():
    stated = gs.Constraint("stress <= 200 @ 0.99")
    assert (stated.quantity, stated.high, stated.probability) == ("stress", 200, 0.99)
    logic = gs.Constraint("m != x or a <= 1 @ .9")
    assert (logic.quantity, logic.probability) == ("m != x or a <= 1", 0.9)
    named = gs.Constraint("gain f=50 @ 0.5", high=1)
    assert (named.quantity, named.probability) == ("gain f=50 @ 0.5", None)


def test_names_are_found_and_renamed_even_in_broken_text():
    text = "max (a,1e3*'b c') + ) d"
    assert names_in(text) == ["max", "a", "b c", "d"]
    assert renamed(text, str.upper) == "max (A,1e3*'B C') + ) D"


def test_logic_can_be_pickled_after_it_has_been_used():
    rule = Logic("m != x or a <= 0.5", gs.Space(SPACE))
    x = torch.ones(2, 5, dtype=torch.float64)
    excess = rule(x)
    assert torch.equal(pickle.loads(pickle.dumps(rule))(x), excess)


@pytest.mark.slow
def test_lark_is_imported_only_when_text_is_parsed():
    program = """
import sys
import gpsample as gs

gs.Study({"a": (0, 1)}, "min", constraints=gs.Constraint("stress", high=1)).ask()
assert "lark" not in sys.modules
gs.Constraint("stress <= 1")
assert "lark" in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_a_sum_of_steps_may_reach_its_limit():
    space = dict.fromkeys("ab", gs.Real(0, 1, step=0.1))
    study = gs.Study(space, "min", "random", "a + b <= 0.3", initial=0)
    assert study._room(100) == 10 and [0.1, 0.2] in study.ask(10).tolist()
