"""A model's predictor is a pure function: it has no state to change, and can be traced."""

import pytest
import torch
from torch.testing import assert_close

import gpsample as gs
from oracle import in_torch

SETTINGS = {
    "plain": gs.Kriging("matern52"),
    "trend": gs.Kriging("gaussian", "quadratic"),
    "warp": gs.Kriging(warp="auto"),
    "flexible": gs.Kriging("flexible", warp="auto"),
    "window": gs.Kriging(window=20),
}


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*torch.jit.trace")
@pytest.mark.parametrize("name", SETTINGS)
@pytest.mark.real_card
def test_it_equals_predict_and_a_trace_of_it_holds_at_other_points(name, rand):
    x, first, other = rand(40, 2), rand(7, 2), rand(7, 2)
    model = SETTINGS[name].fit(x, (4 * x[:, 0] + (5 * x[:, 1]).sin()).exp())
    predictor = model.predictor
    before = dict(vars(predictor))
    assert_close(predictor(first), model.predict(first), rtol=1e-3, atol=1e-4)
    assert vars(predictor).keys() == before.keys()
    if model.window is None:
        traced = torch.jit.trace(lambda at: tuple(predictor(at)), first, check_trace=False)
        with in_torch():
            assert_close(traced(other), tuple(predictor(other)))


def test_a_studys_predictor_takes_its_own_units():
    space = {"a": (10, 20), "b": gs.Real(1, 100, log=True)}
    study = gs.run(lambda a, b: a * b, space, "approximate", budget=12, initial=12)
    mean, _ = study.model.predictor(study.x.to(study.device))
    assert_close(mean.cpu(), study.y, rtol=1e-2, atol=0)
