"""Prediction under torch's transforms, and a model as a module."""

import copy
import io
import pickle

import pytest
import torch
from torch import func
from torch.autograd.functional import hessian, jacobian
from torch.testing import assert_close

import gpsample as gs

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:torch", "ignore::FutureWarning")
SETTINGS = {
    "plain": gs.Kriging("matern52", nugget=1e-4),
    "trend": gs.Kriging("power-exponential", "quadratic", 1e-4),
    "flexible": gs.Kriging("flexible", warp="auto", nugget=1e-4, robust=True),
    "window": gs.Kriging(window=20, nugget=1e-4),
    "formula": gs.Kriging(nugget=1e-4, mean=lambda x: 50 * x[..., 0] ** 2),
}
KINDS = [*SETTINGS, "batch", "gradients", "levels", "study"]


@pytest.fixture
def model(name, rand, device):
    x, more = rand(30, 2), {}
    y = (4 * x[:, 0] + (5 * x[:, 1]).sin()).exp()
    if name == "study":
        space = {"a": (0, 2), "b": gs.Real(1e-3, 1, log=True)}
        study = gs.Study(space, "min", surrogate=SETTINGS["plain"], device=device)
        study.tell(x.clamp_min(1e-3), y)
        return study.model
    if name == "batch":
        return gs.Kriging("any", nugget=1e-4).fit(x, torch.stack([y, (x - 0.5).abs().sum(-1)]))
    if name == "gradients":
        more["gradients"] = y[:, None] * torch.stack([4 + 0 * y, 5 * (5 * x[:, 1]).cos()], -1)
    if name == "levels":
        more["levels"] = torch.arange(30) % 2
    return SETTINGS.get(name, SETTINGS["plain"]).fit(x, y, **more)


def close(found, expected):
    assert_close(tuple(found), tuple(expected), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.real_card
def test_torch_func_agrees_with_autograd(model, rand):
    query = 0.1 + 0.8 * rand(4, 2)

    def total(at):
        return sum(part.sum() for part in model.predict(at)) + model.predict_mean(at).sum()

    close([func.hessian(total)(query[0])], [hessian(total, query[0], vectorize=True)])
    slopes = [way(total)(query) for way in (func.grad, func.jacrev, func.jacfwd)]
    close([*slopes, func.vmap(func.grad(total))(query)], [jacobian(total, query)] * 4)
    close([func.vmap(total)(query).sum()], [total(query)])
    assert pickle.dumps(model.predict(query))  # nothing of a transform has stayed behind


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.slow
@pytest.mark.real_card
def test_it_compiles_whole_and_exports(model, rand):
    first, query = 0.1 + 0.8 * rand(2, 4, 2)
    torch.compiler.reset()
    close(
        torch.compile(model.predict, fullgraph=True, backend="eager")(query), model.predict(query)
    )
    for module in model.to_module(), model.to_module(trainable=False):
        close(module(query), model.predict(query))
        close(torch.compile(module, fullgraph=True, backend="eager")(query), module(query))
    rows = {"x": {0: torch.export.Dim("m")}}
    program = torch.export.export(module, (first,), dynamic_shapes=rows)
    torch.export.save(program, file := io.BytesIO())
    close(torch.export.load(file).module()(query[:3]), model.predict(query[:3]))


@pytest.mark.parametrize("name", ["plain", "flexible"])
@pytest.mark.slow
@pytest.mark.real_card
def test_a_module_moves_and_keeps_its_state(model, rand):
    module, query = model.to_module(), rand(4, 2)
    other = copy.deepcopy(module)
    for tensor in other.state_dict().values():
        tensor.add_(0.1 if tensor.is_floating_point() else False)
    other.load_state_dict(module.state_dict())
    close(other(query), model.predict(query))
    close(torch.export.export(other, (query,)).module()(query), model.predict(query))
    for own in module, model.to_module(trainable=False):
        single = own.to(torch.float32)(query.float())
        assert_close(single, tuple(p.float() for p in model.predict(query)), rtol=1e-3, atol=1e-3)
        assert all(tensor.is_meta for tensor in own.to("meta").state_dict().values())


def test_training_a_module_finds_what_fit_finds(rand):
    x = rand(40, 2)
    y = (5 * x[:, 0]).sin() + x[:, 1] ** 2 + 0.3 * rand(40)
    module = gs.Kriging("matern52", nugget=0.5, lengthscale=1).fit(x, y).to_module()
    optimiser = torch.optim.LBFGS(module.parameters(), max_iter=100, line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        (value := -module.log_likelihood()).backward()
        return value

    optimiser.step(loss)
    trained, fitted = module.model(), gs.Kriging("matern52", prior=False).fit(x, y)
    for name in "lengthscale", "process_std", "noise_std", "log_likelihood":
        assert_close(getattr(trained, name), getattr(fitted, name), rtol=1e-2, atol=0)


@pytest.mark.parametrize("name", ["trend", "flexible", "levels"])
def test_second_derivatives_in_a_modules_parameters(model, rand):
    module, query = model.to_module(), rand(3, 2)
    names, values = zip(*module.named_parameters(), strict=True)

    def predicted(*values):
        return func.functional_call(module, dict(zip(names, values, strict=True)), query)

    how = {"eps": 1e-5, "atol": 1e-3, "rtol": 1e-2, "fast_mode": True}
    assert torch.autograd.gradcheck(predicted, values, **how)
    assert torch.autograd.gradgradcheck(predicted, values, **how)


@pytest.mark.parametrize("name", ["study"])
@pytest.mark.slow
@pytest.mark.real_card
def test_an_export_leaves_a_loaded_model_as_it_was(model, rand, tmp_path):
    model.save(tmp_path / "m.npz")
    loaded, query = gs.KrigingModel.load(tmp_path / "m.npz", model.device), 0.1 + 0.8 * rand(3, 2)
    torch.export.export(loaded.to_module(trainable=False), (query,))
    close(loaded.predict(query), model.predict(query))
