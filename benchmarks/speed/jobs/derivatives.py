"""Second derivatives, and training a network through a model. Both sides have the same model."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from botorch.models import SingleTaskGP
from botorch.settings import propagate_grads
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor, nn

import gpsample as gs
from benchmarks.common import timed
from benchmarks.peers import models as peers
from benchmarks.speed.jobs import Row, Rows

HARTMANN = gs.problems.get("hartmann6")


def hessian(options: Namespace) -> Rows:
    """The Hessian of the mean, and of the std, at one point in six inputs."""
    x, y = _samples(options)
    model, peer, point = gs.Kriging("gaussian").fit(x, y), peers.fit_botorch(x, y), x.mean(0, True)
    peer.requires_grad_(False)
    pairs = {
        "mean": (model.predict_mean, lambda at: peer.posterior(at).mean),
        "std": (lambda at: model.predict(at).std, lambda at: peer.posterior(at).variance.sqrt()),
    }
    for name, functions in pairs.items():
        ours, theirs = _race(options, *(_hessian_of(own, point) for own in functions))
        yield Row(f"Hessian of the {name}, {len(x)} samples", ours, "BoTorch", theirs)


def training(options: Namespace) -> Rows:
    """A loss and its gradient in a network's weights, the lengthscales and the noise."""
    x, y = _samples(options)
    y, new = (y - y.mean()) / y.std(), x[:100].flip(-1)
    net = nn.Sequential(nn.Linear(6, 32), nn.Tanh(), nn.Linear(32, 4), nn.Sigmoid()).to(x)
    lengthscale, nugget = x.new_ones(4).requires_grad_(), x.new_tensor(0.01).requires_grad_()
    peer = SingleTaskGP(net(x).detach(), y[:, None], outcome_transform=None)
    evidence = ExactMarginalLogLikelihood(peer.likelihood, peer)

    def fitted() -> gs.KrigingModel:
        return gs.Kriging("gaussian", nugget=nugget, lengthscale=lengthscale).fit(net(x), y)

    def their_likelihood() -> None:
        peer.train().set_train_data(features := net(x), y, strict=False)
        evidence(peer(features), y).backward()

    def their_error(with_std: bool) -> None:
        peer.train().set_train_data(net(x), y, strict=False)
        with propagate_grads(True):
            found = peer.posterior(net(new))
            (found.mean.square() + (found.variance.log() if with_std else 0)).sum().backward()

    def our_error(with_std: bool) -> None:
        mean, std = fitted().predict(net(new))
        (mean.square() + (2 * std.log() if with_std else 0)).sum().backward()

    steps = {
        "the likelihood": (lambda: fitted().log_likelihood.backward(), their_likelihood),
        "100 means": (partial(our_error, False), partial(their_error, False)),
        "100 means and stds": (partial(our_error, True), partial(their_error, True)),
    }
    for name, both in steps.items():
        ours, theirs = _race(options, *both)
        yield Row(f"Training step through {len(x)} samples, on {name}", ours, "BoTorch", theirs)


def _samples(options: Namespace) -> tuple[Tensor, Tensor]:
    generator = torch.Generator().manual_seed(options.first_seed)
    x = torch.rand(40 if options.quick else 300, 6, generator=generator, dtype=torch.float64)
    return x.to(options.device), HARTMANN(x).to(options.device)


def _hessian_of(function: Callable[[Tensor], Tensor], point: Tensor) -> Callable[[], Tensor]:
    return lambda: torch.autograd.functional.hessian(lambda at: function(at).sum(), point)


def _race(options: Namespace, *works: Callable[[], Any]) -> list[float]:
    """The median seconds of each, taken in turns."""
    turns = [[timed(work)[1] for work in works] for _ in range(5 if options.quick else 200)]
    return torch.tensor(turns).median(0).values.tolist()
