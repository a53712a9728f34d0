"""A fitted Kriging model, as a user holds it and as the search does."""

import html
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from statistics import NormalDist
from typing import Any, Self, cast

import torch
from torch import Tensor

from gpsample.core import InputError, Values, computing, options
from gpsample.engine.data.cube import UserSpace
from gpsample.engine.gp import archive
from gpsample.engine.gp.module import KrigingModule
from gpsample.engine.gp.posterior.exact import Exact
from gpsample.engine.gp.posterior.variogram import Variogram
from gpsample.engine.gp.record import FitRecord, Jump
from gpsample.engine.models.averaged import for_each_member
from gpsample.engine.models.model import Model, WarmStart
from gpsample.engine.models.units import InUnits, InUnitsAsModel, home_for
from gpsample.engine.models.warps import Warp
from gpsample_kernels import Stream, cached_with_graph, transformed
from gpsample_kernels.compiled_prediction import CompiledPredictor

_FEW_NUMBERS = 100  # in a query whose checks would take longer than its answer
_MOST_SHOWN = 20  # lengthscales, in a notebook's display of a model


@dataclass(frozen=True, eq=False, repr=False)
class KrigingModel(InUnits):
    """What `Kriging.fit` returns. It never changes, and takes and gives the data's own units.

    If the results fall on two branches, predictions are of both. The kernel, the lengthscales and
    the likelihood are then those of the first. If the hyperparameters were drawn, predictions are
    of the mixture of the `members`, and the hyperparameters that it gives are their medians.

    Attributes:
        record: The samples, the hyperparameters and the factorisation. Its fields may change from
            one release to the next.
        space: The inputs of the study or the table that it is a model of; otherwise None.
        home: The device for answers that have no query, if that is not the model's own.
        output: The name of what it predicts.
        units: The units of the output and of the inputs, by name.

    Example:
        >>> x = torch.rand(20, 2)
        >>> model = gs.Kriging().fit(x, x.square().sum(-1))
        >>> mean, std = model.predict([[0.5, 0.5]])  # each [1]
        >>> low, high = model.interval([[0.5, 0.5]])
        >>> surer = model.condition([[0.5, 0.5]], [0.5])
    """

    record: FitRecord
    space: UserSpace | None = None
    home: torch.device | None = None
    output: str = "y"
    units: Mapping[str, str] = field(default_factory=dict)

    # Predictions, beyond those of every model

    def predict_mean(self, x: Values) -> Tensor:
        """Return the mean alone [..., m]. With no warp it costs n operations a point, not n²."""
        # An outer optimiser asks for one point at a time, and the general way takes twice as long.
        compiled = self._compiled_mean
        is_small = isinstance(x, Tensor) and x.ndim == 2 and x.numel() <= _FEW_NUMBERS
        if compiled is None or not is_small or x.requires_grad or not compiled.kernel.takes(x):
            return super().predict_mean(x)
        is_finite = math.isfinite(sum(map(sum, x.tolist())))
        return compiled.mean(x) if is_finite else super().predict_mean(x)

    @cached_with_graph
    def _compiled_mean(self) -> CompiledPredictor | None:
        """The predictor whose mean is this model's, if the points need no change of units."""
        posterior = self.in_cube
        is_plain = isinstance(posterior, Exact) and self.space is None and not transformed()
        return cast(Exact, posterior).compiled if is_plain else None

    def interval(self, x: Values, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """Return the ends [..., m] between which the noise-free output lies, with this chance."""
        return self.predict_with_interval(x, level)[2:]

    def predict_with_interval(
        self, x: Values, level: float = 0.95
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the mean, the std and both ends of the `interval` [..., m], by one prediction."""
        z = NormalDist().inv_cdf(0.5 + options.probability(level, "level") / 2)
        posterior = self.in_cube

        def statistics(points: Tensor) -> Tensor:
            latent = posterior.latent.predict(points)
            if self.jump is None:
                low = latent.mean - z * latent.std
                high = latent.mean + z * latent.std
            else:
                low, high = posterior.branched.interval(points, z)
            mean, std = self._unwarped(latent)
            return torch.stack([mean, std, posterior.unwarp(low), posterior.unwarp(high)])

        mean, std, low, high = self._answer(x, statistics)
        return mean, std, low, high

    def sample(self, x: Values, count: int = 1, seed: int = 0) -> Tensor:
        """Return joint draws [count, ..., m] of the noise-free function at `x` [..., m, d]."""
        seed = options.whole(seed, "seed", 0, 2**63 - 1)
        count = options.whole(count, "count")
        stream = Stream.from_seeds(torch.tensor(seed, device=self.device))
        posterior = self.in_cube
        latent = self.record.process if self.jump is None else posterior.branched
        draw = latent.sample if self.record.ensemble is None else self._sample_members
        return self._answer(x, lambda at: posterior.unwarp(draw(at, count, stream)))

    def _sample_members(self, x: Tensor, count: int, stream: Stream) -> Tensor:
        """Latent draws [count, ..., m], which come from the members in a random order."""
        assert self.record.ensemble is not None
        members = self.record.ensemble.members.process
        size = members.batch_shape[-1]
        draws = members.sample(for_each_member(x), math.ceil(count / size), stream)
        order = stream.fork("members").bits(size).argsort(stable=True)
        return draws[..., order, :].movedim(-2, 1).flatten(0, 1)[:count]

    @cached_with_graph
    def latent(self) -> Self:
        """The model of the warped outputs, whose posterior is exactly normal."""
        return self if self.warp is None else replace(self, record=self.record.latent)

    @cached_with_graph
    def in_cube(self) -> Model:  # type: ignore[override,unused-ignore]
        """The `Model` within, which checks no query. That of a study is of its unit cube."""
        return self.record.posterior

    # What was fitted

    @property
    def kernel(self) -> str | list[str]:
        """The kernel's name, or a flat list of names if batch entries chose differently."""
        names = self.record.family.names(self.record.theta)
        return names[0] if len(set(names)) == 1 else names

    @property
    def kernel_parameters(self) -> dict[str, Tensor]:
        """The kernel's parameters by name, such as "lengthscale" and "exponent", each [..., k]."""
        parameters = self.record.kernel_parameters
        if self.space is not None:
            parameters["lengthscale"] = self.space.stretch(parameters["lengthscale"])
        return {name: self._at_home(value) for name, value in parameters.items()}

    @property
    def lengthscale(self) -> Tensor:
        """The correlation lengths [..., d]; in natural logarithms for an input on a log scale."""
        return self.kernel_parameters["lengthscale"]

    @property
    def process_std(self) -> Tensor:
        """σ [...]: how far the function strays from its trend; with a warp, at the median."""
        latent_std = self.record.process.sigma[..., None]
        return self._at_home(self.in_cube.unwarp_std(latent_std)[..., 0])

    @property
    def nugget(self) -> Tensor:
        """The noise variance [...], as a share of the process variance."""
        return self.record.nugget

    @property
    def jitter(self) -> Tensor:
        """The share [...] that had to be added to the `nugget` for the matrix to factorise."""
        return self.record.jitter

    @property
    def widening(self) -> Tensor | None:
        """The factor [...] by which a flexible model has calibrated every std; otherwise None."""
        return self.record.widening

    @property
    def warp(self) -> Warp | None:
        """The map from the outputs to the values that `latent` models; None for the identity."""
        return self.record.warp

    @property
    def jump(self) -> Jump | None:
        """The second branch and its border, if the results fall on two; otherwise None."""
        return self.record.jump

    @property
    def members(self) -> "KrigingModel | None":
        """The models [..., s] of the latent outputs at each draw of the hyperparameters, if any."""
        ensemble = self.record.ensemble
        if ensemble is None:
            return None
        return KrigingModel(ensemble.members, self.space, self.home, self.output, self.units)

    def transform(self, name: str = "y") -> str:
        """Return what the process models, such as "ln y", for one batch entry's output `name`."""
        if self.batch_shape:
            raise InputError("Each batch entry has its own warp; take one, as in model[0].")
        return self.in_cube.transform(name)

    # How good the fit is

    @property
    def log_likelihood(self) -> Tensor:
        """The log-likelihood [...], −(n log 2πσ² + log det R + (y − Fβ)ᵀR⁻¹(y − Fβ)/σ²)/2.

        It is that of every result in its own units, so with the warp's Jacobian. Under a window it
        is that of the exact model with the same hyperparameters.
        """
        return self._at_home(self.record.log_likelihood)

    @property
    def uninformative(self) -> Tensor:
        """[...], true where the fit is no more likely than uncorrelated data (Sasena 2002, 3.7.1).

        A gain of up to ½ in log-likelihood counts as none: one free parameter gains that by chance.
        """
        return self._at_home(self.record.process.uninformative)

    def variogram(self, bins: int = 15) -> Variogram:
        """Return the experimental variogram of one entry's latent outputs, beside the model's.

        It takes 2,000 of the samples at most.
        """
        with computing():
            return self._at_home(Variogram.of(self.record.process, options.whole(bins, "bins")))

    # Other forms of the model

    def to_module(self, trainable: bool = True) -> KrigingModule:
        """Return an `nn.Module` from x to the mean and std.

        Unless it is `trainable`, it keeps the factorisation.
        """
        if self.jump is not None and trainable:
            raise InputError("A model with a jump cannot be trained; give trainable=False.")
        if self.record.ensemble is not None and trainable:
            raise InputError("Drawn hyperparameters cannot be trained; give trainable=False.")
        return KrigingModule(self, options.flag(trainable, "trainable"))

    def to_botorch(self, negate: bool = False) -> Any:
        """Return a BoTorch `Model` with this posterior.

        BoTorch maximises, so `negate` it to minimise.
        """
        from gpsample.engine.models.botorch_view import BotorchView  # BoTorch is slow to import

        x = self.record.samples.x
        if self.space is not None:
            x = self.space.from_unit(x)
        samples = x.to(self.home or self.device)
        return BotorchView(self._as_model(), samples, sign=-1 if negate else 1)

    def save(self, path: archive.PathLike, *, overwrite: bool = False) -> None:
        """Write a versioned NumPy archive, with no pickle, which `load` reads.

        A file that is not a gpsample model is replaced only with `overwrite`.
        """
        stored = archive.StoredModel(self.record, self.space)
        archive.save(path, {self.output: stored}, overwrite=overwrite, units=dict(self.units))

    @staticmethod
    def load(path: archive.PathLike, device: str | torch.device = "auto") -> "KrigingModel":
        """Return the model that `save` wrote, on any device."""
        models, header = load_models(path, device)
        if len(models) > 1 or header.get("logged"):
            raise InputError(f"{path} holds more than a plain model; use gs.Emulator.load.")
        (model,) = models.values()
        return model

    def in_units_of(
        self, space: UserSpace, output: str = "y", units: Mapping[str, str] = {}
    ) -> "KrigingModel":
        """Return this model of the cube of `space`, as one of `output` in the inputs' units."""
        home = home_for(self.device)
        return KrigingModel(self.record, space=space, home=home, output=output, units=units)

    def __getitem__(self, index: Any) -> Self:
        """Return some entries of a batched model."""
        return replace(self, record=self.record[index])

    def __repr__(self) -> str:
        parts = []
        if self.batch_shape:
            parts.append(f"batch={list(self.batch_shape)}")
        else:
            parts.append(f"kernel={self.kernel!r}")
            if self.warp is not None:
                parts.append(f"warp={self.transform(self.output)!r}")
            if self.jump is not None:
                parts.append("jump=True")
        parts.append(f"n={self.record.samples.x.shape[-2]}")
        parts.append(f"d={self.lengthscale.shape[-1]}")
        if self.window:
            parts.append(f"window={self.window}")
        if self.record.ensemble is not None:
            parts.append(f"samples={self.record.ensemble.members.batch_shape[-1]}")
        if not self.batch_shape:
            parts.append(f"noise_std={self.noise_std.item():.3g}")
        return f"KrigingModel({', '.join(parts)})"

    def _repr_html_(self) -> str:
        lines = [repr(self)]
        if not self.batch_shape:
            lines.append(f"Lengthscales: {self._lengthscales_in_words()}")
            fit = f"σ = {self.process_std:.3g}"
            if not self.window:  # the exact likelihood of so many samples would take too long
                fit += f", log-likelihood {self.log_likelihood:.1f}"
            lines.append(fit)
        return f"<p>{'<br>'.join(html.escape(line) for line in lines)}</p>"

    def __getstate__(self) -> dict[str, Any]:
        """Return what a pickle keeps: the fields, and nothing that is cached."""
        return {member.name: getattr(self, member.name) for member in fields(self)}

    def _lengthscales_in_words(self) -> str:
        lengths = self.lengthscale.tolist()
        names = self.space.names if self.space else [f"x{i + 1}" for i in range(len(lengths))]
        pairs = [f"{name} {length:.3g}" for name, length in zip(names, lengths, strict=True)]
        words = ", ".join(pairs[:_MOST_SHOWN])
        return f"{words} …" if len(pairs) > _MOST_SHOWN else words

    @property
    def _dim(self) -> int:
        return self.record.dim

    def _around(self, conditioned: Model) -> Self:
        return replace(self, record=self.record.with_posterior(conditioned))

    def _as_model(self) -> "KrigingAsModel":
        return KrigingAsModel(**self.__getstate__())


class KrigingAsModel(KrigingModel, InUnitsAsModel):  # type: ignore[override]
    """A `KrigingModel` that is also a `Model`. `Kriging.learn` returns one, for the search."""

    @property
    def members(self) -> Model | None:  # type: ignore[override]
        """The models [..., s] of the latent outputs, unless there is a warp or no ensemble."""
        ensemble = self.record.ensemble
        return None if ensemble is None or self.warp else KrigingAsModel(ensemble.members)

    @property
    def warm_start(self) -> WarmStart:
        """The hyperparameters from which a later fit starts."""
        return self.record.warm_start


def load_models(
    path: archive.PathLike, device: str | torch.device
) -> tuple[dict[str, KrigingModel], dict[str, Any]]:
    """Return every model in the file by its output's name, and the header of `archive.load`."""
    stored, header = archive.load(path, device)
    models = {
        name: KrigingModel(
            record,
            space=space,
            home=home_for(record.theta.device),
            output=name,
            units=header.get("units", {}),
        )
        for name, (record, space) in stored.items()
    }
    return models, header


def require_kriging(model: Any) -> None:
    """Refuse a user's `model` that is not a fitted Kriging model."""
    if not isinstance(model, KrigingModel):
        raise InputError(
            f"model must be a Kriging model, which is what gs.Kriging().fit returns, not "
            f"{model!r:.80}."
        )
