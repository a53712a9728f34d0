"""Curves and derived numbers on their way into a study, and out of its file."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import gpsample as gs

T = np.linspace(0, 2, 41)
SPACE = {"a": (0.5, 2), "k": (0.5, 3)}


def decay(a, k, t=T):
    return a * np.exp(-k * t)


def derive(formula, outputs, x=(1, 1)):
    study = gs.Study(SPACE, "min:d", derived={"d": formula})
    study.tell([x], outputs)
    return study.y.item()


@given(st.integers(0, 1000), st.booleans())
def test_a_curve_is_interpolated_as_numpy_does(seed, falling):
    rng = np.random.default_rng(seed)
    axis, values, places = np.sort(rng.uniform(size=9)), rng.normal(size=9), rng.uniform(size=20)
    places = places.clip(axis[0], axis[-1])
    curve = gs.Curve(axis[::-1], values[::-1]) if falling else gs.Curve(axis, values)
    assert curve.at(places) == pytest.approx(np.interp(places, axis, values))


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("max(f)", 1),
        ("min(f) / m", math.sin(4) / 4),
        ("integral(f^2)", 1 - math.sin(8) / 8),
        ("mean(f)", (1 - math.cos(4)) / 4),
        ("rms(f)", math.sqrt(0.5 - math.sin(8) / 16)),
        ("argmax(f)", math.pi / 4),
        ("at(f, 0.3) * k", 3 * math.sin(0.6)),
        ("last(max(f, -0.5))", -0.5),
        ("max(abs(z))", 2),
        (lambda y: torch.trapezoid(y["f"], y["f.axis"]) + y["m"], 4 + (1 - math.cos(4)) / 2),
        (lambda y: y["z"].angle().max() * y["k"], 6),
    ],
)
def test_derived_numbers_are_those_of_calculus_on_an_uneven_axis(formula, expected):
    t = np.linspace(0, 1, 400) ** 2 * 2
    outputs = {"f": gs.Curve(t, np.sin(2 * t)), "m": 4, "z": gs.Curve(t, 2 * np.exp(1j * t))}
    assert derive(formula, outputs, (1, 3)) == pytest.approx(expected, abs=2e-4)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("max(g)", "Unknown output 'g'"),
        ("2 * f", "it is a curve; reduce it"),
        ("integral(f)", "needs a gs.Curve"),
        ("at(f)", "needs ','"),
        ("peak(f)", "Unknown function 'peak'"),
        (lambda y: np.max(y["f"].numpy()), "in torch alone"),
        (lambda y: y["f"], "it is a curve"),
    ],
)
def test_a_mistake_in_a_derived_number_is_refused(formula, words):
    with pytest.raises(gs.InputError, match=words):
        derive(formula, {"f": decay(1, 1)})


@pytest.mark.parametrize(
    ("goal", "settings", "words"),
    [
        ("min:f", {}, "make a number of it with derived="),
        ("approximate", {"constraints": "f <= 1"}, "make a number of it"),
        ("min:m", {"derived": {"m": "max(f)"}}, "gives 'm' itself"),
        ("min:m", {"derived": {"a": "max(f)"}}, "name of an input"),
        ("approximate", {"joint": ["f", "g"]}, "Unknown output 'g'"),
        ("match", {}, "needs data"),
    ],
)
def test_a_curve_where_a_number_belongs_is_refused(goal, settings, words):
    with pytest.raises(gs.InputError, match=words):
        gs.Study(SPACE, goal, **settings).tell([[1, 1]], {"f": decay(1, 1), "m": 2})


def test_every_form_of_a_batch_reads_the_same():
    x, y = [[1, 1], [2, 1], [1, 2]], np.array([decay(1, 1), decay(2, 1), decay(1, 2)])
    curves = [gs.Curve(T, row) for row in y]
    for told in y, torch.tensor(y), [*y], curves, gs.Curve(T, y):
        for results in {"f": told}, told:
            study = gs.Study(SPACE, "approximate")
            study.tell(x, results)
            assert study.values(study.output).numpy() == pytest.approx(y)
    assert study.curves("y")[1].axis == pytest.approx(T)


@pytest.mark.parametrize(
    ("bad", "words"),
    [
        (gs.Curve(T[:30], T[:30]), "runs from 0 to 1.45, which does not cover 0 to 2"),
        (gs.Curve(T, np.where(T == 1, math.nan, T)), "lacks 1 of its 41 values"),
        (gs.Curve(np.r_[T, 1], np.r_[T, 1]), "turns back"),
        (T[:7], r"shape \[7\], but its measurement has \[41\]"),
        (3.0, r"shape \[\]"),
    ],
)
@pytest.mark.parametrize("first", [True, False])
def test_a_curve_that_cannot_be_matched_fails_its_run_and_is_kept(bad, words, first, tmp_path):
    study = gs.Study(SPACE, gs.Match({"f": gs.Curve(T, decay(1, 1))}, 0.1), path=tmp_path)
    for curve in [bad, gs.Curve(T, decay(2, 1))][:: 1 if first else -1]:
        study.tell(study.ask(), {"f": curve})
    loaded = gs.Study.load(tmp_path)
    assert [*loaded.errors] == [int(not first)]
    assert loaded.y[int(first)] == pytest.approx(np.square(decay(1, 1) / 0.1).sum())
    with pytest.raises(RuntimeError, match=words):
        raise RuntimeError(*loaded.errors.values())
    if not isinstance(bad, float):
        kept = loaded.curves("f")[int(not first)].values
        np.testing.assert_array_equal(kept, getattr(bad, "values", bad))


def test_other_data_judge_the_stored_curves_afresh(tmp_path):
    def short(a, k):
        return {"f": gs.Curve(T[:30], decay(a, k, T[:30]))}

    with pytest.raises(gs.SimulatorError, match="does not cover"):
        gs.run(short, SPACE, gs.Match({"f": gs.Curve(T, T)}, 1), budget=9, path=tmp_path)
    study = gs.Study.load(tmp_path, goal=gs.Match({"f": gs.Curve(T[:9], T[:9])}, 1))
    assert not study.errors
    expected = [np.square(decay(a, k, T[:9]) - T[:9]).sum() for a, k in study.x.tolist()]
    assert study.y.tolist() == pytest.approx(expected)
    later = gs.Study(SPACE, "max:end", derived={"end": "last(f)"}, previous=study)
    assert later.y.tolist() == pytest.approx([decay(a, k, T[29]) for a, k in study.x.tolist()])
    with pytest.raises(gs.InputError, match="Unknown output 'g'"):
        gs.Study.load(tmp_path, derived={"end": "last(g)"}, goal="max:end")


def test_a_stored_function_must_be_given_again_but_its_values_stay(tmp_path):
    own = {"derived": {"peak": lambda y: y["y"].max()}, "initial": 5}
    study = gs.run(decay, SPACE, "max:peak", budget=5, path=tmp_path, **own)
    loaded = gs.Study.load(tmp_path)
    assert torch.equal(loaded.y, study.y) and loaded.best.outputs["y"].shape == (41,)
    with pytest.raises(gs.InputError, match="your own derived"):
        loaded.ask()
    assert len(gs.Study.load(tmp_path, derived=own["derived"]).ask()) == 1


def test_an_array_of_another_length_fails_and_gaps_are_told_of():
    study = gs.Study(SPACE, "approximate", initial=8)
    y = [decay(*x) for x in study.ask(8).tolist()]
    y[2], y[5][7] = y[2][:-1], math.nan
    study.tell(study.pending, y)
    assert "shape [40], but in another run it was an array of shape [41]" in study.errors[2]
    assert "leaves out 1 runs with gaps" in study.summary()
    assert study.model.predict([[1, 1]]).mean.isfinite().all()


def test_the_misfit_is_the_likelihood_of_each_kind_of_noise():
    rng = np.random.default_rng(0)
    f, g, stds = rng.normal(size=(2, 41)), rng.normal(size=41) + 1j, rng.uniform(1, 2, 41)
    f[0, 3] = math.nan
    outputs = {"f": gs.Curve(T, T), "g": 1j * T, "m": 2}

    def misfit(data, noise=None):
        study = gs.Study(SPACE, gs.Match(data, noise))
        study.tell([[1, 1]], outputs)
        return study.output, study.y.item()

    repeats, chi2 = [gs.Curve(T, own) for own in f], np.nansum(np.square((f - T) / stds))
    assert misfit({"f": repeats}, stds) == ("chi2", pytest.approx(chi2))
    assert misfit([{"f": own} for own in repeats], {"f": stds})[1] == pytest.approx(chi2)
    assert misfit({"f": f, "m": [1, 4]}, {"f": stds, "m": 2})[1] == pytest.approx(chi2 + 1.25)
    square = np.mean(abs(g - 1j * T) ** 2) / 2
    assert misfit({"g": g}) == ("misfit", pytest.approx(square))
    both = misfit({"f": f, "g": g}, {"f": stds})[1]
    assert both == pytest.approx(chi2 + 82 * math.log(square))


@pytest.mark.parametrize(
    ("data", "noise", "words"),
    [
        (None, None, "needs a measurement"),
        ({"f": T}, 0, "positive std"),
        ({"f": T}, [1, 2], "one for each value"),
        ({"f": T}, {"g": 1}, "Unknown measured output"),
        ({"f": T, "m": 1}, {"f": 1}, "too few values to show its noise"),
    ],
)
def test_bad_measurements_are_refused(data, noise, words):
    with pytest.raises(gs.InputError, match=words):
        gs.Match(data, noise)


def test_a_penalty_in_place_of_the_first_curve_spoils_no_later_run():
    study = gs.Study(SPACE, gs.Match(decay(1, 1), 0.1))
    for y in 1e10, decay(2, 1), decay(1, 2):
        study.tell(study.ask(), [y])
    assert [*study.errors] == [0] and study.y.isfinite().tolist() == [False, True, True]
