"""A change to a simulator is noticed, an unchanged one raises no alarm, and no check fails."""

import shutil
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpsample as gs
from gpsample.core import fingerprint
from gpsample.core.fingerprint import changes, state_of

PRELUDE = "import functools, logging, math, os, random, sys, tempfile\nimport numpy as np\n"


def loaded(source, file):
    file.parent.mkdir(exist_ok=True)
    file.write_text(PRELUDE + source)
    exec(compile(file.read_text(), file, "exec"), names := {"__file__": str(file), "__name__": "m"})
    return names["f"]


@pytest.mark.parametrize(
    ("source", "one", "other", "named"),
    [
        ("def f(a): return a + X", "2", "3", "the code of f"),
        ("def f(a): return round(a, X=2)", "ndigits", "digits", "the code of f"),
        ("def f(X): return a - b", "a, b", "b, a", "the code of f"),
        ("def f(a):\n if a:\n  a += 1\nXa *= 2\n return a", " ", "  ", "the code of f"),
        ("K = X\ndef f(a): return K * a", "2.5", "2.6", "K"),
        ("K = X\ndef f(a): return K", "None", "[1]", "K"),
        ("K = np.array([1, X])\ndef f(a): return K * a", "2", "3", "K"),
        ("K = [[i, 0] for i in range(300)] + [[X]]\ndef f(a): return K", "2", "3", "of K"),
        ("f = (lambda k: lambda a: k * a)(X)", "2", "3", "k"),
        ("def f(a, *, k=X): return k * a", "2", "3", "the defaults of f"),
        ("def g(a): return X * a\ndef f(a): return g(a)", "2", "3", "the code of g"),
        ("@functools.cache\ndef g(a): return X\ndef f(a): return g(a)", "2", "3", "the code of g"),
        ("g = np.vectorize(lambda a: X)\ndef f(a): return g(a)", "2", "3", "the code of g"),
        ("g = np.X\ndef f(a): return g(a)", "sin", "cos", "of g"),
        ("f = functools.partial(lambda a, k: k * a, k=X)", "2", "3", "k"),
        ("class C:\n def __call__(s, a): return s.k\nf = C()\nf.k = X", "2", "3", "k"),
        ("class C:\n @staticmethod\n def g(): return X\ndef f(a): return C.g()", "2", "3", "C.g"),
        ("P = '/data/X/mesh'\ndef f(a): return P", "v1", "v2", "P"),
        *(
            (f"from scipy import interpolate as i, stats\ng = {made}\ndef f(a): return g", *"23g")
            for made in (
                "i.CubicSpline([0, 1, 2], [0, X, 0])",
                "i.UnivariateSpline([0, 1, 2, 3], [0, X, 0, 1], s=0)",
                "i.RegularGridInterpolator([[0, 1]], np.array([0.0, X]))",
                "stats.norm(0, X)",
            )
        ),
        ("K = {'k': X}\ndef f(a): return K['k']", "2", "3", "K['k']"),
        ("K = {'k': 1, 'j': X}\ndef f(a): return K['k'], g(**K)", "2", "3", "K['j']"),
    ],
)
def test_a_change_is_named(source, one, other, named, tmp_path):
    first, same, second = (
        state_of(loaded(source.replace("X", text), tmp_path / "m.py")) for text in (one, one, other)
    )
    assert not changes(first, same)
    assert any(named in name for name in changes(first, second))


@pytest.mark.parametrize(
    "source",
    [
        "import time\nT0 = time.time() - X / 7\ndef f(a): return print(T0)",
        "start = X\nclass C:\n def __call__(s, a): return s.start\nf = C()",
        "import argparse\nargs = argparse.Namespace(k=1, budget=X)\ndef f(a): return args.k",
        "K = {'k': 1, 'budget': X}\ndef f(a): return K['k'] * a",
        "P = 'scratch/tmpabcdefgX'\ndef f(a): return P",
    ],
)
def test_what_cannot_change_a_result_is_no_change(source, tmp_path):
    states = [state_of(loaded(source.replace("X", text), tmp_path / "m.py")) for text in "23"]
    assert states[0] and not changes(*states)


@pytest.mark.parametrize("made", ["np.array([0.0, X])", "[0.0, X]"])
def test_a_vector_that_runs_write_to_is_compared_in_its_other_places(made, tmp_path):
    source = f"p = {made}\ndef f(a):\n p[0] = a\n return p[0] * p[1]"
    function, same, other = (loaded(source.replace("X", k), tmp_path / "m.py") for k in "223")
    before = state_of(function)
    function(0.3)
    stored = fingerprint.steady(before, state_of(function))
    assert not changes(stored, state_of(same)) and changes(stored, state_of(other)) == ["p[1]"]


@pytest.mark.parametrize(
    "source",
    [
        "def f(a): return open(os.path.join('data', 'k.py'))",
        "import pathlib\nD = pathlib.Path(__file__).parent / 'data'\ndef f(a): return D / 'k.py'",
        "def f(a):\n from data.k import K",
    ],
)
def test_a_file_is_found_by_a_joined_path_or_a_late_import(source, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    function = loaded(source, tmp_path / "m.py")
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "k.py").write_text("K = 2")
    before = state_of(function)
    (tmp_path / "data" / "k.py").write_text("K = 3")
    assert changes(before, state_of(function)) == ["the program k.py"]


def test_a_script_within_a_shell_line_is_compared(tmp_path):
    line = ["sh", "-c", "cd . && python '{directory}/sim.py' {a}>out"]
    (tmp_path / "sim.py").write_text("K = 2")
    before = gs.Command(line, directory=tmp_path).scripts()
    (tmp_path / "sim.py").write_text("K = 3")
    assert changes(before, gs.Command(line, directory=tmp_path).scripts()) == ["the program sim.py"]


def test_a_file_that_a_function_names_is_compared_with_what_its_script_imports(tmp_path):
    function = loaded("def f(a): return os.system('x'), ['python', 'sim.py']", tmp_path / "m.py")
    (tmp_path / "sim.py").write_text("import physics")
    (tmp_path / "physics.py").write_text("G = 9.8")
    before = state_of(function)
    (tmp_path / "physics.py").write_text('"""Constants."""\n\nG = (9.8)  # on Earth')
    assert not changes(before, state_of(function))
    (tmp_path / "physics.py").write_text("G = 1.6")
    assert changes(before, state_of(function)) == ["the program physics.py"]


def test_comments_layout_a_moved_folder_and_the_environment_raise_no_alarm(tmp_path, monkeypatch):
    head = (
        "HERE = os.path.dirname(__file__)\nLINE = [sys.executable, HERE + '/sim']\n"
        "ENV = dict(os.environ)\nLOG = logging.getLogger()\nRNG = np.random.default_rng()\n"
        "def f(a):\n"
    )
    before = state_of(
        loaded(head + " try: return HERE, LINE, ENV, LOG, RNG\n finally: pass", tmp_path / "a/m.py")
    )
    monkeypatch.setenv("ANOTHER_SHELL", "1")
    body = " 'Says.'\n # More.\n try:\n  return (HERE, LINE,\n ENV, LOG, RNG)\n finally:\n  pass"
    assert not changes(before, state_of(loaded(head + body, tmp_path / "b/m.py")))


def test_another_python_is_no_change_but_another_number_still_is(monkeypatch):
    before = state_of(lambda a: 2.5 * a)
    monkeypatch.setattr(fingerprint, "_PYTHON", "Python 3.99")
    monkeypatch.setattr(fingerprint.digests, "of_code", lambda code: "compiled otherwise")
    assert not changes(before, state_of(lambda a: 2.5 * a))
    assert changes(before, state_of(lambda a: 2.6 * a))


BUSY = """
calls, seen, cache, rng = 0, [], {}, random.Random(0)
class Stats: count = 0
stats = Stats()
def f(a):
    global calls
    calls += 1
    stats.count += 1
    seen.append(a)
    with open("log.txt", "a") as log: log.write("ran")
    return cache.setdefault(a, a + 0 * rng.random())
"""


def test_what_a_simulator_changes_by_running_is_never_a_change(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    function = loaded(BUSY, tmp_path / "m.py")
    for budget in 3, 3, 4:  # the second call runs nothing, and so sees nothing change
        gs.run(function, {"a": (0, 1)}, "min", "sobol", budget=budget, path="s")
        function(budget / 10)
    study = gs.run(
        loaded(BUSY, tmp_path / "m.py"), {"a": (0, 1)}, "min", "sobol", budget=5, path="s"
    )
    assert len(study) == 5 and not study.caveats


def test_a_counter_is_known_for_one_as_soon_as_a_result_is_stored(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    function = loaded(BUSY, tmp_path / "m.py")

    def copy(study):  # as a run that is killed leaves it
        shutil.copy(study._path, "killed.sqlite")

    gs.run(function, {"a": (0, 1)}, "min", budget=1, path="s", callback=copy)
    assert len(gs.run(function, {"a": (0, 1)}, "min", "sobol", budget=2, path="killed.sqlite")) == 2


def test_an_object_that_fails_whenever_it_is_looked_at_still_runs():
    class Touchy:
        def __getattribute__(self, name):
            if name == "__class__":
                return Touchy
            raise RuntimeError(name)

        def __repr__(self):
            raise RuntimeError

    held = [Touchy(), {Touchy(): 1}, "\0", "x" * 5000]
    held.append(held)
    assert len(gs.run(lambda a: a + len(held), {"a": (0, 1)}, "min", budget=2)) == 2


VALUES = (
    st.floats(allow_nan=False) | st.text("ab", max_size=3) | st.lists(st.integers(), max_size=3)
)
HOLDERS = {
    "attribute": lambda value: SimpleNamespace(beta=value),
    "item": lambda value: {"beta": value},
    "list": lambda value: [0, value],
    "closure": lambda value: lambda: value,
    "default": lambda value: lambda beta=value: beta,
}


@given(VALUES, VALUES, st.lists(st.sampled_from([*HOLDERS]), max_size=3))
def test_a_changed_value_is_noticed_however_it_is_held(one, other, holders):
    def held(value):
        for holder in holders:
            value = HOLDERS[holder](value)
        return state_of(lambda: value)

    assert not changes(held(one), held(one))
    assert bool(changes(held(one), held(other))) == (repr(one) != repr(other))
