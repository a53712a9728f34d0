"""The model of a curve as a user holds it."""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsample.core import Prediction, Values, options
from gpsample.engine.data.sampled import Sampled
from gpsample.engine.models.exportable import Exportable
from gpsample.engine.models.units import InUnits
from gpsample.outputs.basis import Basis
from gpsample_kernels import Stream, jittered_cholesky


@dataclass(frozen=True, eq=False, repr=False)
class CurveModel(Exportable):
    """centre + Σ component(x)·vector, for an output of p values, or of any `shape` in place of p.

    Attributes:
        components: The models [r] of the principal components, which take the user's units.
        basis: Of this output and one seed.
    """

    components: InUnits
    basis: Basis

    warp = None

    @property
    def axis(self) -> NDArray[Any] | None:
        """The places [p] at which it predicts; None for an array."""
        return self._form.axis

    @property
    def shape(self) -> tuple[int, ...]:
        """That of one run's values."""
        return self._form.shape

    @property
    def rank(self) -> int:
        """The number of components."""
        return self.basis.rank

    @property
    def truncation(self) -> Tensor:
        """The std [p] of what the components leave out, which is part of every predicted std."""
        return self.basis.truncation.cpu().view(self.shape)

    @property
    def results(self) -> Tensor:
        """The runs [n, p] as the basis has them; NaN for one that was left out."""
        return self._mean(self.components.results)

    def predict(self, x: Values) -> Prediction:
        """The mean and std [m, p] at `x` [m, d], differentiable in `x`."""
        return self._moments(self.components.predict(x))

    def predict_mean(self, x: Values) -> Tensor:
        """The mean alone [m, p]."""
        return self._mean(self.components.predict_mean(x))

    predict_median = predict_mean  # as the components are normal

    def interval(self, x: Values, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The ends [m, p] between which each value lies with probability `level`."""
        return self.predict_with_interval(x, level)[2:]

    def predict_with_interval(
        self, x: Values, level: float = 0.95
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """What `predict` and `interval` give, in the time of one of them."""
        z = NormalDist().inv_cdf(0.5 + options.probability(level, "level") / 2)
        mean, std = self.predict(x)
        return mean, std, mean - z * std, mean + z * std

    def sample(self, x: Values, count: int = 1, seed: int = 0) -> Tensor:
        """`count` joint draws [count, m, p] at `x` [m, d]. The truncation adds white noise."""
        mean, covariance = self.components.predict_mean(x), self.components.covariance(x)
        factor, _ = jittered_cholesky(covariance, 1e4 * covariance.diagonal(0, -2, -1).amax(-1))
        seeds = torch.tensor(options.whole(seed, "seed", 0, 2**63 - 1), device=mean.device)
        stream, count = Stream.from_seeds(seeds), options.whole(count, "count")
        draws = self._mean(mean + (factor @ stream.normal(count, *mean.shape, 1))[..., 0])
        return draws + self.truncation.to(draws) * stream.fork("rest").normal(*draws.shape)

    def loo(self) -> Prediction:
        """Each run [n, p] as predicted from the others, with the std of a new run, so its noise."""
        mean, std = self.components.loo(strict=False)
        return self._moments(Prediction(mean, std.hypot(self.components.noise_of_results())))

    @property
    def noise_std(self) -> Tensor:
        """The noise in one value, as an RMS over the places."""
        vectors = self.basis.vectors[0].to(std := self.components.noise_std)
        return (std.square() @ vectors.square()).mean().sqrt()

    def __repr__(self) -> str:
        return f"CurveModel(shape={[*self.shape]}, components={self.rank})"

    @property
    def _form(self) -> Sampled:
        return next(iter(self.basis.forms.values()))

    def _mean(self, scores: Tensor) -> Tensor:
        values = self.basis.centre[0].to(scores) + scores.mT @ self.basis.vectors[0].to(scores)
        return self._form._replace(values=values).shaped

    def _moments(self, components: Prediction) -> Prediction:
        found = self.basis.moments(*(own.mT for own in components))
        return Prediction(*(self._form._replace(values=own[0]).shaped for own in found))

    def arrays(self) -> dict[str, NDArray[Any]]:
        """Its basis, for a file."""
        tensors = {name: getattr(self.basis, name) for name in ("centre", "vectors", "truncation")}
        found = {name: own.cpu().numpy() for name, own in tensors.items()}
        found["shape"] = np.array(self.shape, int)
        return found if self.axis is None else found | {"axis": self.axis}

    @classmethod
    def from_arrays(cls, components: InUnits, name: str, kept: dict[str, Tensor]) -> "CurveModel":
        """The inverse of `arrays`."""
        shape, axis = (
            tuple(kept["shape"].tolist()),
            kept["axis"].cpu().numpy() if "axis" in kept else None,
        )
        form = Sampled(kept["centre"].new_zeros(0, math.prod(shape)), shape, axis)
        return cls(
            components, Basis({name: form}, kept["centre"], kept["vectors"], kept["truncation"])
        )
