"""The members of a fitted model: few for a user, and all of `Model` for the search."""

import inspect
import pickle
from dataclasses import dataclass

from torch.testing import assert_close

import gpsample as gs
from gpsample import extending

BRANIN = gs.problems.get("branin")


def public(model):
    return [name for name in dir(model) if not name.startswith("_")]


def test_a_fitted_model_has_at_most_45_public_members_wherever_it_comes_from(rand, tmp_path):
    x = rand(12, 2)
    fitted = gs.Kriging(warp="auto").fit(x, (5 * x.sum(-1)).exp())
    fitted.predict(x)  # which fills its caches
    fitted.save(tmp_path / "model.npz")
    others = [
        fitted.latent,
        fitted[None],
        fitted.condition(x[:1] / 2, [3.0]),
        fitted.to_module().model(),
        gs.KrigingModel.load(tmp_path / "model.npz"),
        pickle.loads(pickle.dumps(fitted)),
        gs.run(BRANIN, BRANIN.space, "min", "ei", budget=8).model,
    ]
    assert len(public(fitted)) <= 45
    for model in others:
        assert public(model) == public(fitted)


def test_every_public_member_is_documented():
    fields = gs.KrigingModel.__dataclass_fields__
    for name in public(gs.KrigingModel):
        if name in fields:
            assert f"{name}:" in gs.KrigingModel.__doc__
        else:
            assert inspect.getattr_static(gs.KrigingModel, name).__doc__


def test_a_surrogate_may_learn_by_fit_and_the_search_gets_every_member():
    @dataclass(frozen=True)
    class ByFit(extending.Surrogate):
        def learn(self, data, hints):
            starts.append(hints.start)
            return gs.Kriging("matern52").fit(data.x, data.outputs, warn=False)

    def criterion(posterior, x):
        model = posterior.model
        assert isinstance(model, gs.KrigingModel) and isinstance(model, extending.Model)
        return model.moments(x).std

    starts = []
    study = gs.run(BRANIN, BRANIN.space, "min", criterion, surrogate=ByFit(), initial=6, budget=8)
    assert starts[-1] is not None
    assert_close(study.model.predict_mean(study.x), study.y, rtol=0.1, atol=5)
    assert len(public(study.model)) <= 45
