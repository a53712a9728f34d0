"""Models of every kind, and a way to run each format's file."""

import ctypes
import importlib.util
import math
import subprocess
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy import stats

import gpsample as gs

QUANTITIES = "mean", "std", "low", "high", "median"
STRICT = ["cc", "-std=c99", "-O2", "-Wall", "-Wextra", "-Wpedantic", "-Wshadow", "-Werror"]
BOX = {"a": (-2, 3), "b": gs.Real(1e-9, 1e-6, log=True)}
TIMES = np.linspace(0, 2, 30) ** 2


def uniform(count, dim, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).uniform(size=(count, dim)))


def wave(x):
    return (4 * x[:, 0]).sin() + x[:, 1:].square().sum(-1) * (1 + x[:, 0])


def fitted(*arguments, function=wave, **settings):
    x = uniform(25, 3)
    return gs.Kriging(*arguments, **settings).fit(1e3 + 10 * x, function(x), warn=False)


def told(space, goal, function, count=24, **settings):
    study = gs.Study(space, goal, initial=count, **settings)
    x = study.ask(count)
    study.tell(x, [function(**study.space.point(own)) for own in x])
    return study


def hill(a, b):
    return math.sin(a) + 0.1 * math.log(b) ** 2


def ringing(a, b):
    force = np.exp(-TIMES * (1 + 0.1 * math.log(b * 1e9))) * np.cos((3 + a / 4) * TIMES)
    return {
        "force": gs.Curve(TIMES, force),
        "field": np.outer([1, a], [a, 2, math.log(b)]),
        "m": a**2 + 1,
    }


def mixed():
    space = {
        "kind": gs.Choice(["rod", "tube", "wire"]),
        "wall": gs.Real(1, 4, when={"kind": "tube"}),
        "coat": gs.Choice([None, "zinc"], when={"kind": ["tube", "wire"]}),
        "layers": gs.Integer(1, 5, when={"coat": "zinc"}),
        "held": (2, 2),
        "angle": gs.Real(0, 360, periodic=True),
        "size": gs.Levels([1, 2, 5, 10], log=True),
        "gap": gs.Real(0, 1, step=0.05),
    }

    def simulator(kind, wall, coat, layers, held, angle, size, gap):
        mass = len(kind) + (wall or 0) + 0.3 * (layers or 0) + math.log(size) + gap**2
        return {"mass": mass, "load": math.cos(math.radians(angle)) * size + held}

    return told(space, "min:mass", simulator, 50, constraints="load <= 6")


def numbered():
    space = {
        "teeth": gs.Choice([40, 10, 20]),
        "shim": gs.Choice([None, 0, 2.5], when={"teeth": [10, 40]}),
        "oiled": gs.Choice([True, False]),
        "load": (0, 1),
    }

    def simulator(teeth, shim, oiled, load):
        return teeth / 10 + (shim or 0) + 5 * oiled + math.sin(3 * load)

    return told(space, "min", simulator, 40)


def with_gradients(kernel):
    x = uniform(9, 2).requires_grad_()
    (slopes,) = torch.autograd.grad((y := wave(x)).sum(), x)
    return gs.Kriging(kernel, "linear").fit(x.detach(), y.detach(), gradients=slopes, warn=False)


def levels():
    space = BOX | {"mesh": gs.Fidelity({"coarse": 0.1, "medium": 0.3, "fine": 1})}
    study, x = gs.Study(space, "min", initial=0), gs.Space(BOX).from_unit(uniform(30, 2))
    for level, count in enumerate([30, 14, 7]):
        y = [hill(a, b) * (1 + 0.2 * level) + (2 - level) * a for a, b in x[:count].tolist()]
        study.tell(torch.cat([x[:count], torch.full((count, 1), level)], -1), y)
    return study


def related():
    x = gs.Space(BOX).from_unit(uniform(60, 2, 5))
    source = pd.DataFrame(x.numpy(), columns=[*BOX]).assign(y=[2 * hill(*p) for p in x.tolist()])
    study = told(BOX, "min", hill, 8, related=[source])
    assert study.trust().used.all()
    return study


def with_failures():
    study = told(BOX, "min", lambda a, b: math.nan if a > 2 else hill(a, b))
    study.tell(study.x[:6], study.y[:6] + 0.3)
    return study


def logged():
    x = uniform(25, 2)
    return gs.Emulator.fit(
        {"p": (0, 1), "q": (0, 1)}, x, {"u": wave(x).exp(), "v": wave(x)}, log="u"
    )


def warped(function, power):
    model = fitted("matern52", function=function, warp="auto")
    assert (model.warp.power < 0.01) == (power == "log")
    return model


def anova():
    x = uniform(60, 5)
    model = gs.Kriging("flexible").fit(x, (6 * x).sin().sum(-1) + (5 * x[:, 0]).exp() / 50)
    assert model.kernel == "anova"
    return model


def snapping(a, b):
    return math.sin(a) + 0.1 * math.log(b * 1e9) + 6 * (a + 0.3 * math.log(b * 1e9) > 2)


def jumping(log=()):
    x = gs.Space(BOX).from_unit(uniform(40, 2))
    y = torch.tensor([snapping(*point) for point in x.tolist()], dtype=x.dtype)
    emulator = gs.Emulator.fit(BOX, x, {"sag": y.exp() if log else y}, log=log)
    assert emulator.models["sag"].jump is not None
    return emulator


def bare_jump():
    model = fitted("flexible", function=lambda x: x.sum(-1).sin() + 9 * (x[:, 0] > 0.6))
    assert model.jump is not None
    return model


def jumping_study(**settings):
    def simulator(a, b):
        return {"sag": snapping(a, b), "m": a**2 + 1}

    study = told(BOX, "approximate:output=sag", simulator, 40, **settings)
    assert study.models["sag"].jump is not None
    return study


def thin_wall():
    """Runs crash where t ≤ 0.7, and the optimum lies on that border."""

    def simulator(t, w):
        return None if t <= 0.7 else {"mass": 1.5 * t + (w - 0.4) ** 2}

    study = gs.Study({"t": (0.5, 1.5), "w": (0, 1)}, "min:mass", initial=24)
    for count in 24, 4, 4:
        x = study.ask(count)
        study.tell(x, [simulator(*point) for point in x.tolist()])
    return study


def crashing_curves():
    def simulator(a, b, kind):
        return None if kind == "wire" else {"force": ringing(a, b)["force"]}

    space = BOX | {"kind": gs.Choice(["rod", "wire", "tube"])}
    return told(space, "min:peak", simulator, 36, derived={"peak": "rms(force)"})


DERIVED = {
    "peak": "max(abs(force)) / m + a",
    "work": "2 * integral(force^2 / 2) - min(force) + at(force, 0.7) * last(force) + peak",
    "level": "rms(force) + mean(field) + sum(field) / 100 + log10(m) + tan(a / 4)",
}
KERNELS = "gaussian", "matern52", "matern32", "exponential", "rational", "power-exponential", "any"
CASES = {
    **{kernel: lambda kernel=kernel: fitted(kernel) for kernel in KERNELS},
    "anova": anova,
    "linear trend": lambda: fitted("matern52", "linear"),
    "quadratic trend": lambda: fitted("matern32", "quadratic"),
    "known mean": lambda: fitted("matern52", mean=2, process_std=3),
    "formula": lambda: told(BOX, "min", hill, surrogate=gs.Kriging(mean="sin(a) + 2^2 * log(b)")),
    "logarithm": lambda: warped(lambda x: (4 * wave(x)).exp(), "log"),
    "power": lambda: warped(lambda x: (2 + wave(x)) ** 4, "power"),
    "logged": logged,
    "gaussian gradients": lambda: with_gradients("gaussian"),
    "matern gradients": lambda: with_gradients("matern52"),
    "fidelities": levels,
    "mixed inputs": mixed,
    "numbered options": numbered,
    "one input": lambda: told([(0, 1)], "approximate", lambda x1: math.sin(9 * x1), 8),
    "scatter": lambda: told(
        {"a": gs.Random(stats.norm()), "b": gs.Real(1, 2, std="3%")}, "max", hill
    ),
    "failures and repeats": with_failures,
    "related": related,
    "jump": bare_jump,
    "jump in a table": jumping,
    "jump of a logarithm": lambda: jumping("sag"),
    "jump in a study": lambda: jumping_study(constraints="m <= 9"),
    "jump under a derived number": lambda: jumping_study(
        derived={"work": "sag * m"}, constraints="work <= 9"
    ),
    "crashes": thin_wall,
    "emulator of crashes": lambda: case("crashes").emulator(),
    "crashes of curves": crashing_curves,
    "ratio": lambda: told(BOX, "approximate", hill, 30, surrogate=gs.Rational()),
    "curves": lambda: told(
        BOX, "min:work", ringing, derived=DERIVED, constraints=["peak <= 3", "level <= 9"]
    ),
}


@cache
def case(name):
    return CASES[name]()


def models_of(subject):
    return subject.models if hasattr(subject, "models") else {subject.output: subject}


def points_for(subject, count=40):
    if (space := subject.space) is None:
        low, high = subject.record.samples.x.aminmax(dim=0)
        return low + (high - low) * uniform(count, len(low), 1)
    x = space.from_shares(uniform(count, len(space.free), 1))
    return space.at_level(x, torch.arange(count) % len(space.costs))


def imported(path):
    spec = importlib.util.spec_from_file_location("exported", path)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


# Each gives the quantities by name as [m, values], with the outputs side by side; and the flags.
# If the file has a crash_probability [m], that is among the quantities.


def side_by_side(arrays):
    return np.concatenate([np.reshape(own, (len(own), -1)) for own in arrays], -1)


def by_quantity(columns, has_crashes):
    """Of the values [m, k] that a file gives, in its order and without the flag."""
    if not has_crashes:
        return dict(zip(QUANTITIES, np.split(columns, 5, -1), strict=True))
    return by_quantity(columns[:, :-1], False) | {"crash_probability": columns[:, -1]}


def run_py(path, x):
    module = imported(path)
    assert module.check()
    found = [module.predict(x).values(), module.predict_std(x).values()]
    found += zip(*module.interval(x).values(), strict=True)
    found.append(module.predict_median(x).values())
    quantities = dict(zip(QUANTITIES, map(side_by_side, found), strict=True))
    if hasattr(module, "crash_probability"):
        quantities["crash_probability"] = module.crash_probability(x)
    return quantities, module.extrapolated(x)


def compiled(path):
    binary = Path(path).with_suffix(".so")
    said = subprocess.run(
        [*STRICT, "-shared", "-fPIC", path, "-o", binary, "-lm"], capture_output=True
    )
    assert said.returncode == 0, said.stderr.decode()[:2000]
    return ctypes.CDLL(str(binary))


def run_c(path, x, name="wing"):
    library, flags = compiled(path), []
    predict, with_std, interval, median_of, beyond, check = (
        library[f"{name}_{own}"]
        for own in ("predict", "predict_std", "interval", "predict_median", "extrapolated", "check")
    )
    assert check() == 0
    found = np.full((len(x), 6, 1000), -7.0)
    for point, rows in zip(np.ascontiguousarray(x), found, strict=True):
        mean, std, low, high, median, again = (row.ctypes for row in rows)
        predict(point.ctypes, mean)
        with_std(point.ctypes, again, std)
        interval(point.ctypes, low, high)
        median_of(point.ctypes, median)
        flags.append(bool(beyond(point.ctypes)))
    found = found[..., : (found[0, 0] != -7).sum()]
    np.testing.assert_array_equal(found[:, 0], found[:, 5])
    quantities = dict(zip(QUANTITIES, found.swapaxes(0, 1), strict=False))
    chance = getattr(library, f"{name}_crash_probability", None)
    if chance is not None:
        chance.restype = ctypes.c_double
        points = np.ascontiguousarray(x)
        quantities["crash_probability"] = np.array([chance(point.ctypes) for point in points])
    return quantities, np.array(flags)


def run_onnx(path, x):
    import onnx
    import onnxruntime

    onnx.checker.check_model(path, full_check=True)
    session = onnxruntime.InferenceSession(path)
    *found, flags = session.run(None, {session.get_inputs()[0].name: x})
    has_crashes = session.get_outputs()[-2].name == "crash_probability"
    return by_quantity(side_by_side(found), has_crashes), flags


def run_fmu(path, x, kind="CoSimulation"):
    """One simulation, whose inputs step to the next point every second."""
    import fmpy
    from fmpy.validation import validate_fmu

    assert validate_fmu(str(path)) == []
    variables = fmpy.read_model_description(str(path)).modelVariables
    inputs = [own for own in variables if own.causality == "input"]
    kinds = [(own.name, int if own.type == "Enumeration" else float) for own in inputs]
    rows = [
        (
            second + end,
            *(value + (own is int) for value, (_, own) in zip(point, kinds, strict=True)),
        )
        for second, point in enumerate(x)
        for end in (0, 1)
    ]
    signals = np.array(rows, [("time", float), *kinds])
    settings = {"stop_time": len(x), "output_interval": 0.25, "fmi_type": kind}
    result = fmpy.simulate_fmu(str(path), input=signals, **settings)
    *found, flags = np.array(result[result["time"] % 1 == 0.5].tolist()).T[1:]
    return by_quantity(np.transpose(found), variables[-2].name == "crash_probability"), flags != 0


RUNNERS = {".py": run_py, ".c": run_c, ".onnx": run_onnx, ".fmu": run_fmu}
