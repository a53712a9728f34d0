"""What the page says first, and how its pictures mark the design."""

import datetime
import math
import re

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import gpsample as gs
from exported import BOX, hill, ringing, told
from gpsample.core.prefixes import PREFIXES, with_unit


def words(page):
    return " ".join(re.sub(r"<(style|script).*?</\1>|<[^>]*>", " ", page, flags=re.S).split())


def capacitor(C, R):
    return {"delay": R * C * (1 + (C / 16e-9 - 1) ** 2), "drop": 900 / R}


def filter_study(**settings):
    study = gs.Study(
        {"C": (5e-9, 33e-9), "R": (1e3, 2e4)},
        "min:delay",
        constraints="drop <= 0.5",
        units={"C": "F", "R": "Ω", "delay": "s", "drop": "V"},
        **settings,
    )
    x = torch.cat([study.ask(12), torch.tensor([[1.6102e-8, 1800]], dtype=torch.float64)])
    study.tell(x, [capacitor(*point) for point in x.tolist()])
    return study


def test_the_brief_has_the_first_screen_and_nothing_else(cli, tmp_path):
    filter_study(path=tmp_path / "run", baseline={"C": 22e-9, "R": 4700}).close()
    assert cli("report run --brief --title 'Filter <B>'")[0] == 0
    page = (tmp_path / "run" / "brief.html").read_text("utf-8")
    parts = [
        "Filter &lt;B&gt;",
        f"{datetime.date.today():%B %Y} · Minimise delay · 13 runs · run",
        "Best: delay = 28.98 µs.",
        "C 16.1 nF 22 nF R 1.8 kΩ 4.7 kΩ",
        "drop ≤ 500 mV, which is tight",
        "The answer is lower by 89 µs, or 75.4%.",
        "How far to trust it The recommended design was really run",
        "What to do next Run more: the last 4 runs still improved delay",
        "Leave a margin on drop",
    ]
    places = [words(page).index(part) for part in parts]
    assert places == sorted(places)
    assert page.count("<img") == 1 and "<script" not in page and "Settings" not in page
    assert not re.search(r"\de-0", words(page))


@pytest.mark.slow
def test_the_next_steps_follow_the_state_of_the_study():
    def steps(study):
        return words(gs.report.html(study, brief=True)).partition("What to do next")[2]

    settled = told({"a": (0, 1)}, "min", lambda a: a, 6)
    settled.tell([0, 0.3, 0.5, 0.7], [0, 0.3, 0.5, 0.7])
    assert "gained next to nothing" in steps(settled) and "Widen the range of a" in steps(settled)
    assert "no run has met them all" in steps(told(BOX, "min", hill, constraints="y <= -9"))
    crashing = told(BOX, "min", lambda a, b: math.nan if a > 1 else hill(a, b))
    assert f"why {len(crashing.errors)} of the 24 runs failed" in steps(crashing)
    rough = told(BOX, "approximate", lambda a, b: math.sin(1e4 * a * a), 10)
    assert "Run more before you use the model" in steps(rough)
    assert "gpsample export" in steps(told(BOX, "approximate", hill))
    wrong = told(BOX, gs.Match({"force": ringing(1, 1e-8)["force"]}, 0.01), ringing)
    assert "measurement that it was not fitted to" in steps(wrong)


@pytest.mark.slow
def test_many_inputs_do_not_overflow_the_first_screen():
    study = told([(0, 1)] * 20, "min", lambda **x: (x["x17"] - 0.3) ** 2, 30)
    first, _, rest = words(gs.report.html(study)).partition("Profiler")
    assert "x17" in first and "and 12 more inputs" in first
    assert all(f" x{i} " in rest.partition("The answer in full")[2] for i in range(1, 21))


@pytest.mark.parametrize(
    ("text", "unit", "written"),
    [
        ("1.61e-08", "F", "16.1 nF"),
        ("-0.001", "V", "-1 mV"),
        ("2.5e+04", "Ω", "25 kΩ"),
        ("7200", "s", "7200 s"),
        ("1e+04", "MPa", "10000 MPa"),
        ("0.02", "C", "0.02 C"),
        ("0", "A", "0 A"),
        ("nan", "A", "nan"),
        ("1e-08", "", "1e-08"),
    ],
)
def test_units_get_a_prefix_only_where_that_is_safe(text, unit, written):
    assert with_unit(text, unit) == written


@given(st.floats(1e-20, 1e20), st.sampled_from(["F", "Hz", "m"]))
def test_a_prefix_never_changes_the_value(value, unit):
    number, symbol = with_unit(text := f"{value:.6g}", unit).split(" ")
    (power,) = (power for power, prefix in PREFIXES.items() if prefix + unit == symbol)
    assert float(number) * 10.0**power == pytest.approx(float(text), rel=1e-12, abs=0)


def star(axes):
    (line,) = (line for line in axes.lines if line.get_label() == "recommended")
    return np.squeeze(line.get_xydata()).tolist()


def test_every_picture_marks_the_recommended_design():
    study = filter_study()
    (c, r), delay = study.best.x.tolist(), study.best.y
    assert star(gs.report.progress(study)) == [13, delay]
    for draw in gs.report.surrogate, gs.report.uncertainty, gs.report.criterion:
        assert star(draw(study, inputs=["R", "C"])) == [r, c]
    assert star(gs.report.surrogate(study, inputs="R", output="drop")) == [r, 0.5]
    assert star(gs.report.leave_one_out(study))[1] == delay
    assert star(gs.report.samples(study))[1] == pytest.approx([1, 800 / 19000])


def test_samples_fade_with_their_distance_from_the_cut():
    study = filter_study()
    axes = gs.report.surrogate(study, inputs="C")
    dots = next(own for own in axes.collections if len(own.get_offsets()) == study.feasible.sum())
    distance = (study.x[study.feasible, 1] - 1800).abs()
    alpha = dots.get_alpha()[distance.argsort()]
    assert alpha[0] == 1 and alpha[-1] < 0.1 and (np.diff(alpha) <= 0).all()
    assert axes.xaxis.get_major_formatter()(2e-8, 0) == "20 nF"


def test_a_positive_output_has_its_warp_on_the_axis_and_no_negative_band():
    study = told(
        BOX, "approximate", lambda a, b: math.exp(3 * math.sin(2 * a) + hill(a, b) / 9), 14
    )
    axes = gs.report.surrogate(study, inputs="a", through=[0, 1e-8])
    band = axes.collections[-1].get_paths()[0].vertices
    low, high = study.model.interval([[a, 1e-8] for a in band[:, 0]])
    assert study.model.transform() == "ln y" and band[:, 1].min() > 0
    assert (
        np.minimum(abs(band[:, 1] / low.numpy() - 1), abs(band[:, 1] / high.numpy() - 1)).max()
        < 1e-5
    )
    places = axes.transData.transform([[0, 10], [0, 100], [0, 1000]])[:, 1]
    assert np.diff(places, 2) == pytest.approx(0, abs=1e-3)
