"""Every two features meet in some study, which must keep the promises of each.

A new feature is an entry of `FEATURES`: a function that changes a `Case`. Features in one group
exclude each other, and `REFUSED` lists the pairs that a study must refuse.
"""

import itertools
import math
import random
import runpy
import shutil
from dataclasses import dataclass, field, replace

import pandas as pd
import pytest
import torch

import gpsample as gs

pytestmark = pytest.mark.filterwarnings("ignore::gpsample.GpsampleWarning")


@dataclass
class Case:
    goal: object = field(default_factory=lambda: gs.Minimize("f"))
    space: dict = field(default_factory=lambda: dict.fromkeys("abc", (0, 1)))
    constraints: list = field(default_factory=list)
    settings: dict = field(default_factory=dict)
    legal: list = field(default_factory=list)  # what holds of each proposal
    feasible: list = field(default_factory=list)  # what holds of each run in an answer
    fault: float | None = None  # what a crash gives
    batch: int = 1
    held: dict = field(default_factory=dict)
    flags: set = field(default_factory=set)

    def crashes(self, p):
        return self.fault is not None and p["b"] > 0.62

    def outputs(self, p):
        f = (p["a"] - 0.3) ** 2 + (p["b"] - 0.7) ** 2 + 0.1 * (p.get("mesh") == "coarse")
        found = {"f": f + 0.01 * p.get("n", 0), "g": 1 - p["a"] + p["c"] ** 2}
        found["f"] += 3.0 * ("jump" in self.flags and p["c"] > 0.2 + 0.2 * p["a"])
        found |= {"ok": float(p["a"] > 0.35)} if "pass" in self.flags else {}
        found |= (
            {"v": [p["a"] - 0.3, p["b"] - 0.7, p["c"] * p["a"]]} if "curve" in self.flags else {}
        )
        return dict.fromkeys(found, self.fault) if self.crashes(p) else found

    def tell(self, study, x):
        points = [*map(study.space.point, x)]
        more = {"noise": {"f": 1e-3}} if "known noise" in self.flags else {}
        if "gradients" in self.flags:
            slopes = {
                k: [2 * (p[k] - best) for p in points] for k, best in [("a", 0.3), ("b", 0.7)]
            }
            more["gradients"] = {"f": slopes}
        study.tell(x, [*map(self.outputs, points)], **more)


def setting(**values):
    return lambda case: vars(case).update(values)


def inputs(legal, **entries):
    return lambda case: (case.space.update(entries), case.legal.append(legal))


def rule(text, legal):
    return lambda case: (case.constraints.append(text), case.legal.append(legal))


def of_curve(goal, **settings):
    return lambda case: (
        case.flags.add("curve"),
        case.settings.update(settings),
        setting(goal=goal)(case),
    )


def limit(case):
    case.constraints.append(gs.Constraint("g", high=0.9))
    case.feasible.append(lambda p: case.outputs(p)["g"] <= 0.9)


def passing(case):
    case.flags.add("pass")
    case.constraints.append(gs.Constraint("ok", low=1))
    case.feasible.append(lambda p: p["a"] > 0.35)


def code(case):
    case.fault, case.settings["failed"] = -1.0, [-1]


def held(case):
    case.held, case.space["h"] = {"h": 0.25}, (0, 1)


def related(case):
    x = pd.DataFrame(torch.quasirandom.SobolEngine(3).draw(30).double(), columns=[*"abc"])
    f = 2 * ((x.a - 0.3) ** 2 + (x.b - 0.7) ** 2)
    case.settings["related"] = x.assign(f=f, g=x.a - x.c**2, d=f, chi2=f)


def scatter(case):
    case.space |= {"a": gs.Real(0, 1, std=0.01), "u": gs.Random("norm")}


def chance(goal):
    def change(case):
        case.goal = goal
        case.constraints.append(gs.Constraint("f", high=0.3))
        scatter(case)

    return change


def candidates(case):
    """Each that the other features allow, and so this comes last."""
    space = {k: v for k, v in case.space.items() if k != "mesh"}
    rules = [own for own in case.constraints if isinstance(own, str)]
    maker = gs.Study(space, "min", constraints=rules, initial=150, seed=9)
    listed = pd.DataFrame(map(maker.space.point, maker.ask(150)))
    listed.loc[::2, [*case.held]] = [*case.held.values()]
    case.settings["candidates"] = listed
    case.legal.append(lambda p: (listed.a == p["a"]).any())


def jump(case):
    case.flags.add("jump")
    if (settings := case.settings.get("surrogate")) and settings.window:
        case.settings["surrogate"] = replace(settings, kernel="flexible")


def flag(name):
    return {name: lambda case: case.flags.add(name)}


FEATURES = [
    {
        "band": setting(goal=gs.Band(0.05, 0.2, output="f")),
        "near minimum": setting(goal=gs.NearMinimum(0.1, output="f")),
        "front": setting(goal=gs.Pareto("f", "g")),
        "approximate": setting(goal=gs.Approximate(output=["f", "g"])),
        "yield": chance(gs.MaximizeYield()),
        "curve": of_curve(gs.Approximate(output=["f", "v"])),
        "derived": of_curve(gs.Minimize("d"), derived={"d": "max(abs(v)) + f"}),
        "match": of_curve(gs.Match({"v": [0.1, -0.2, 0.1], "f": 0.05}, noise=0.01)),
    },
    {
        "log": inputs(lambda p: 1e-3 <= p["r"] <= 10, r=gs.Real(1e-3, 10, log=True)),
        "discrete": inputs(
            lambda p: p["n"] in (1, 3, 5) and p["kind"] in "pq",
            n=gs.Integer(1, 5, step=2),
            kind=gs.Choice([*"pq"]),
        ),
        "angle": inputs(lambda p: 0 <= p["t"] <= 7, t=gs.Real(0, 7, periodic=True)),
        "conditional": inputs(
            lambda p: (p["w"] is None) == (p["on"] == 0),
            on=gs.Integer(0, 1),
            w=gs.Real(1, 2, when={"on": 1}),
        ),
        "constant": inputs(lambda p: p["k"] == 2, k=(2, 2)),
    },
    {
        "inequality": rule("a * a + c <= 0.9", lambda p: p["a"] ** 2 + p["c"] <= 0.9 + 1e-9),
        "mixture": rule("a + b + c = 1", lambda p: math.isclose(p["a"] + p["b"] + p["c"], 1)),
    },
    {"limit": limit, "pass": passing},
    {"crash": setting(fault=math.nan), "penalty": setting(fault=1e10), "code": code},
    {"batch": setting(batch=3)},
    {"held": held},
    {"fidelity": inputs(lambda p: True, mesh=gs.Fidelity({"coarse": 0.2, "fine": 1}))},
    {
        "window": lambda case: case.settings.update(surrogate=gs.Kriging(window=12)),
        "mean": lambda case: case.settings.update(surrogate=gs.Kriging(mean={"f": "b ^ 2"})),
    },
    {"scatter": scatter},
    {"related": related},
    {"jump": jump},
    flag("shared"),
    flag("baseline"),
    flag("gradients"),
    flag("known noise"),
    flag("pending"),
    flag("previous"),
    {"candidates": candidates},
]
REFUSED = [{"fidelity", "gradients"}]
REFUSED += [{model, data} for model in ("window", "mean") for data in ("gradients", "fidelity")]
REFUSED += [
    {goal, data} for goal in ("curve", "derived", "match") for data in ("gradients", "fidelity")
]
REFUSED += [{"match", "angle"}, {"match", "conditional"}]
REFUSED += [{"related", "gradients"}, {"related", "fidelity"}, {"shared", "candidates"}]
REFUSED += [{"match", "discrete"}, {"front", "scatter"}, {"match", "scatter"}]
REFUSED += [{own, other} for own in ("scatter", "yield") for other in ("mixture", "candidates")]
TESTED_APART = [{"jump", other} for other in ("mean", "match")]


def covering():
    """A few sets of features, among which is every pair that may go together."""
    rng, sets = random.Random(0), []
    pairs = (itertools.product(*two) for two in itertools.combinations(FEATURES, 2))
    apart = REFUSED + TESTED_APART
    left = {pair for pair in itertools.chain(*pairs) if {*pair} not in apart}
    while left:
        drawn = (
            [*filter(None, (rng.choice([None, *own]) for own in FEATURES))] for _ in range(200)
        )
        allowed = (names for names in drawn if not any(pair <= {*names} for pair in apart))
        sets.append(max(allowed, key=lambda own: len(left & {*itertools.combinations(own, 2)})))
        left -= {*itertools.combinations(sets[-1], 2)}
    return sets


def started(names, folder):
    case = Case()
    for name, change in itertools.chain(*(group.items() for group in FEATURES)):
        if name in names:
            change(case)
    initial = 40 if "jump" in names else 16  # enough for evidence of it
    settings = case.settings | {"constraints": case.constraints, "initial": initial}
    if "baseline" in case.flags:
        usual = {k: v for k, v in settings.items() if k != "related"}
        other = gs.Study(case.space, case.goal, **usual, seed=5)
        settings["baseline"] = other.space.point(other.ask()[0])
    study = gs.Study(case.space, case.goal, **settings, path=folder / "first")
    case.tell(study, study.ask(initial + ("baseline" in case.flags)))
    if "previous" in case.flags:
        study = gs.Study(case.space, case.goal, **settings, previous=study, path=folder / "next")
    return case, study


CRASHED_AT_BOTH_LEVELS = ["front", "discrete", "penalty", "batch", "fidelity", "known noise"]


@pytest.mark.slow
@pytest.mark.parametrize("names", [*covering(), CRASHED_AT_BOTH_LEVELS], ids="+".join)
def test_features_work_together(names, tmp_path):
    case, study = started(names, tmp_path)
    shared = ["c"] * ("shared" in names)
    for last in False, True:
        known = torch.cat([study.x, study.pending])
        if last:
            twin = gs.Study.load(shutil.copy(study._path, tmp_path / "copy.sqlite"))
        x = study.ask(case.batch, fixed=case.held, shared=shared)
        assert not shared or len(x[:, 2].unique()) == 1
        assert len(x) == case.batch and study.space.contains(x).all()
        seen = known.tolist()
        repeats = [study.space.point(row) for row in x if row.tolist() in seen]
        assert len(x.unique(dim=0)) == len(x) and all(map(case.crashes, repeats))  # to confirm it
        for point in map(study.space.point, x):
            assert all(legal(point) for legal in case.legal) and case.held.items() <= point.items()
        if last or "pending" not in case.flags:
            case.tell(study, study.pending.flip(0))
    torch.testing.assert_close(
        twin.ask(case.batch, fixed=case.held, shared=shared), x, rtol=0, atol=1e-9
    )

    answers = [study.best.x] if study.goal.senses and study.best else []
    answers += [*study.x[[*study.front.index]]] if "front" in names else []
    answers += [*study.x[study.inside]] if study.goal.parts else []
    for point in map(study.space.point, answers):
        assert not case.crashes(point) and point.get("mesh", "fine") == "fine"
        assert all(holds(point) for holds in [*case.legal, *case.feasible])
    assert ("f jumps" in study.summary()) == ("jump" in names)
    page = gs.report.html(study)
    assert "What to do next" in page and ('id="profiler"' in page) != ("window" in names)
    if "window" not in names:
        module = runpy.run_path(study.export(tmp_path / "wing.py", std=True))
        exported = module["predict"](x.numpy())
        for name in exported.keys() & study.models.keys():
            size = (model := study.models[name]).results.nan_to_num(0).abs().max().item()
            assert exported[name] == pytest.approx(model.predict_mean(x).numpy(), abs=1e-6 * size)


@pytest.mark.parametrize("names", [*map(sorted, REFUSED)], ids="+".join)
def test_features_that_cannot_go_together_are_refused(names, tmp_path):
    with pytest.raises(gs.InputError):
        started(names, tmp_path)[1].ask(shared=["c"] * ("shared" in names))


@pytest.mark.slow
def test_a_model_with_a_known_mean_says_that_it_cannot_follow_a_jump(tmp_path):
    assert "seems to jump, which a" in started(["jump", "mean"], tmp_path)[1].summary()


@pytest.mark.slow
def test_a_calibration_with_most_runs_beyond_a_jump_has_the_true_intervals(tmp_path):
    case, study = started(["jump", "match"], tmp_path)
    for _ in range(10):
        case.tell(study, study.ask())
    assert "There is a jump in f" in study.summary()
    by_brute_force = [[0.382, 0.482, 0.2], [0.419, 0.518, 0.277]]
    found = torch.stack(study.calibration().interval())
    torch.testing.assert_close(found, found.new_tensor(by_brute_force), rtol=0, atol=0.015)
