"""The page in a real browser."""

import json
import math
import re
import shutil

import numpy as np
import pytest
import torch

import gpsample as gs
from exported import BOX, case, hill, snapping, told

BROWSER = next(
    filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None
)
pytestmark = [pytest.mark.slow, pytest.mark.skipif(BROWSER is None, reason="no Chromium")]


@pytest.fixture(scope="module")
def browser():
    with pytest.importorskip("playwright.sync_api").sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=BROWSER)


@pytest.fixture
def opened(browser, tmp_path):
    """Opens a study's page offline. Any error, dialog or request fails the test."""
    faults, pages = [], []

    def open_page(study, scripts=True, **settings):
        path = gs.report.write(study, tmp_path / "report.html", **settings)
        size = {"width": 1366, "height": 768}
        pages.append(
            page := browser.new_page(viewport=size, offline=True, java_script_enabled=scripts)
        )
        for event in "pageerror", "console", "dialog":
            page.on(event, lambda what: faults.append(str(what)))
        page.on(
            "request", lambda own: own.url.startswith(("file:", "data:")) or faults.append(own.url)
        )
        page.goto(path.as_uri())
        return page

    yield open_page
    for page in pages:
        page.close()
    assert faults == []


def attributes(page, name):
    return [json.loads(own.get_attribute(name)) for own in page.locator(f"[{name}]").all()]


def point(page, study):
    x = study.space.at_level(study.x[0])
    x[attributes(page, "data-column")] = torch.tensor(attributes(page, "data-value"), dtype=x.dtype)
    return x


def settle(page):
    page.evaluate("new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))")


def predicted(model, x):
    if hasattr(model, "interval"):
        return torch.stack([model.predict_mean(x), *model.interval(x)]).numpy()
    mean, std = model.predict(x)
    return torch.stack([mean, mean - 1.959964 * std, mean + 1.959964 * std]).numpy()


def require_agreement(page, study):
    x, sketched = point(page, study), study._assessment.sketched
    models = {
        k: sketched[k] if k in ("work", "peak", "level") else m for k, m in study.models.items()
    }
    numbers = [own for own in models.values() if not isinstance(own, gs.CurveModel)]
    cuts = iter(attributes(page, "data-cut"))
    for model, shown in zip(numbers, attributes(page, "data-values"), strict=True):
        span = np.nanmax(model.results.numpy()) - np.nanmin(model.results.numpy())
        assert shown == pytest.approx(predicted(model, x)[:, 0], abs=1e-6 * span)
    for column in attributes(page, "data-column"):
        for model in numbers:
            along = x.repeat(len((cut := next(cuts))["grid"]), 1)
            along[:, column] = torch.tensor(cut["grid"], dtype=x.dtype)
            found = np.array([cut["mean"], cut["low"], cut["high"]])
            span = np.nanmax(model.results.numpy()) - np.nanmin(model.results.numpy())
            assert found == pytest.approx(predicted(model, along), abs=1e-6 * span, rel=1e-6)
    curves = [own for own in models.values() if isinstance(own, gs.CurveModel)]
    for model, shown in zip(curves, attributes(page, "data-curve"), strict=True):
        assert shown == pytest.approx(model.predict_mean(x).flatten().numpy(), abs=1e-6)


@pytest.mark.parametrize(
    "name",
    ["mixed inputs", "numbered options", "fidelities", "related", "curves", "formula", "crashes"],
)
def test_the_profiler_gives_what_predict_does(name, opened):
    page = opened(study := case(name))
    assert torch.equal(point(page, study), study.best.x)
    require_agreement(page, study)
    sliders = page.locator("input[type=range]").all()
    assert len(sliders) == len(study.space.free)
    for slider in sliders:
        box = slider.bounding_box()
        slider.click(position={"x": 0.55 * box["width"], "y": box["height"] / 2})
    settle(page)
    assert not torch.equal(point(page, study), study.best.x)
    require_agreement(page, study)
    page.get_by_role("button").click()
    assert torch.equal(point(page, study), study.best.x)


def test_under_noise_it_starts_at_the_recommendation_and_says_what_breaks_a_limit(opened):
    noise = iter(np.random.default_rng(0).normal(size=40))
    study = told(
        {"C": (5e-9, 33e-9)},
        "min:y",
        lambda C: {"y": (C / 1e-8 - 1.6) ** 2 + 0.3 * next(noise), "v": C * 1e5},
        40,
        constraints="v <= 0.003",
        units={"C": "F", "v": "V"},
    )
    page = opened(study)
    assert study.noisy and torch.equal(point(page, study), study.recommend().x)
    assert re.fullmatch(r"1\d\.\d+ nF", page.locator("[data-column]").inner_text())
    assert (
        page.locator(".limit").count() == 1
        and "beyond" not in page.locator(".readings").inner_text()
    )
    page.get_by_role("slider").press("End")
    settle(page)
    said = page.locator(".readings").inner_text()
    assert "3.3 mV" in said and "beyond its limit" in said and "beyond the data" in said


def test_under_a_warp_it_gives_the_mean_and_names_the_median(opened):
    study = told({"p": (0, 1), "q": (0, 1)}, "min", lambda p, q: math.exp(6 * math.sin(5 * p) + q))
    assert study.warps["y"] != "y"
    page = opened(study)
    for slider in page.get_by_role("slider").all():
        slider.press("Home")
    settle(page)
    require_agreement(page, study)
    median = re.search(r"median (\S+)", page.locator(".readings output").inner_text())[1]
    expected = study.model.predict_median([0, 0]).item()
    assert float(median) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("name", ["jump in a study", "jump under a derived number"])
def test_at_a_jump_the_cuts_cross_both_branches(name, opened):
    page = opened(study := case(name))
    if name == "jump in a study":
        assert "sag jumps up" in page.locator("main").inner_text()
    page.get_by_role("slider").last.press("End")
    settle(page)
    require_agreement(page, study)
    along_a = attributes(page, "data-cut")[
        [*page.locator(".readings b").all_text_contents()].index("sag")
    ]
    truth = [snapping(a, 1e-6) for a in (-2, 3)]
    assert [along_a["mean"][0], along_a["mean"][-1]] == pytest.approx(truth, abs=0.5)


def test_where_runs_crash_it_shades_the_cut_and_predicts_nothing(opened):
    page = opened(study := case("crashes"))
    along_t = attributes(page, "data-cut")[0]
    t, crashing = np.array(along_t["grid"]), np.array(along_t["crashing"])
    assert crashing[t < 0.66].all() and not crashing[t > 0.74].any()
    plot = page.locator("[data-cut]").first
    shade = plot.locator("rect.crash").bounding_box()
    for drawn in plot.locator("polygon.band, polyline").all():
        assert drawn.bounding_box()["x"] > shade["x"] + shade["width"] - 5
    assert "no result" not in page.locator(".readings").inner_text()

    page.get_by_role("slider").first.press("Home")
    settle(page)
    (chance,) = attributes(page, "data-crash")
    assert chance == pytest.approx(study.crash_probability(point(page, study)).item(), abs=1e-6)
    assert chance > 0.9
    assert page.locator(".readings output").first.inner_text() == "no result expected"
    assert page.locator(".here").count() == 0


def test_an_option_that_crashes_is_shaded_and_has_no_curve(opened):
    page = opened(case("crashes of curves"))
    assert attributes(page, "data-cut")[-1]["crashing"] == [False, True, False]
    assert page.locator("[data-curve] polyline").count() == 1
    slider = page.get_by_role("slider").last
    slider.press("Home")
    slider.press("ArrowRight")
    settle(page)
    assert page.locator("[data-curve] polyline").count() == 0
    assert page.locator("[data-curve] rect.crash").count() == 1


def test_users_text_stays_text(opened):
    names = [
        "</script><script>alert(1)</script>",
        "<img src=x onerror=alert(2)>",
        "<!--\"'`${x}\u2028",
    ]
    space = {names[0]: (0, 1), names[1]: gs.Choice(names), "__proto__": (0, 1)}
    units = {names[0]: names[1], names[2]: "constructor"}
    study = told(space, "min", lambda **x: {names[2]: math.sin(x[names[0]])}, 12, units=units)
    page = opened(study, title=names[0])
    assert page.title() == names[0] and page.locator("script").count() == 2
    assert page.locator(".card b").all_text_contents() == [*space]
    assert page.locator(".readings b").all_text_contents() == [names[2]]
    assert page.locator("[data-column='1']").text_content() in names


def test_without_scripts_the_static_cuts_remain(opened):
    study = case("formula")
    live, static = opened(study), opened(study, scripts=False)
    assert live.locator("#profiler").is_visible() and not live.locator(".static").is_visible()
    assert not static.locator("#profiler").is_visible()
    assert [own.is_visible() for own in static.locator(".static img").all()] == [True, True]


def test_a_model_that_cannot_be_exported_keeps_its_pictures_and_says_why(opened):
    page = opened(told(BOX, "min", hill, surrogate=gs.Kriging(window=10)))
    section = page.locator("section", has_text="There are no sliders")
    assert "moving window" in section.inner_text() and section.locator("img").count() == 2


def test_the_first_screen_fits_a_laptop_and_the_brief_one_sheet(opened):
    page = opened(case("mixed inputs"), brief=True)
    box = page.locator("main").bounding_box()
    assert box["y"] + box["height"] <= 768
    assert len(re.findall(rb"/Type\s*/Page\b", page.pdf(format="A4"))) == 1
