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

# Times the largest variance, the scale of the jitter. A posterior covariance has the rounding
# errors of the prior's, which may be that much larger.
_JITTER_SCALE = 1e4


@dataclass(frozen=True, eq=False, repr=False)
class CurveModel(Exportable):
    """centre + Σ component(x)·vector, for an output of p values, or of any `shape` in place of p.

    Attributes:
        components: The models [r] of the principal components, which take the user's units.
        basis: That of this output, for one seed.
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
        """The shape of one run's values."""
        return self._form.shape

    @property
    def rank(self) -> int:
        """The number r of components."""
        return self.basis.rank

    @property
    def truncation(self) -> Tensor:
        """The std [p] of what the components leave out, which is part of every predicted std."""
        return self.basis.truncation.cpu().view(self.shape)

    @property
    def results(self) -> Tensor:
        """The runs [n, p] as the basis has them; NaN for one that was left out."""
        return self._curves(self.components.results)

    @property
    def noise_std(self) -> Tensor:
        """The std of the noise in one value, as a root mean square over the places."""
        std = self.components.noise_std
        vectors = self.basis.vectors[0].to(std)
        return (std.square() @ vectors.square()).mean().sqrt()

    def predict(self, x: Values) -> Prediction:
        """Return the mean and the std [m, p] at `x` [m, d], differentiable in `x`."""
        return self._moments(self.components.predict(x))

    def predict_mean(self, x: Values) -> Tensor:
        """Return only the mean [m, p] at `x` [m, d]."""
        return self._curves(self.components.predict_mean(x))

    predict_median = predict_mean  # as the components are normal

    def interval(self, x: Values, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """Return the ends [m, p] between which each value lies with probability `level`."""
        return self.predict_with_interval(x, level)[2:]

    def predict_with_interval(
        self, x: Values, level: float = 0.95
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the mean, the std and the two ends of the `interval`, from one prediction."""
        z = NormalDist().inv_cdf(0.5 + options.probability(level, "level") / 2)
        mean, std = self.predict(x)
        return mean, std, mean - z * std, mean + z * std

    def sample(self, x: Values, count: int = 1, seed: int = 0) -> Tensor:
        """Return joint draws [count, m, p] at `x` [m, d]. The truncation adds white noise."""
        seed = options.whole(seed, "seed", 0, 2**63 - 1)
        count = options.whole(count, "count")
        mean = self.components.predict_mean(x)
        covariance = self.components.covariance(x)
        largest_variance = covariance.diagonal(0, -2, -1).amax(-1)
        factor, _ = jittered_cholesky(covariance, _JITTER_SCALE * largest_variance)
        stream = Stream.from_seeds(torch.tensor(seed, device=mean.device))
        scores = mean + (factor @ stream.normal(count, *mean.shape, 1))[..., 0]
        draws = self._curves(scores)
        return draws + self.truncation.to(draws) * stream.fork("rest").normal(*draws.shape)

    def loo(self) -> Prediction:
        """Return the mean and std [n, p] of each run, as predicted from the others.

        The std is that of a new run, so it includes the noise.
        """
        mean, std = self.components.loo(strict=False)
        return self._moments(Prediction(mean, std.hypot(self.components.noise_of_results())))

    def arrays(self) -> dict[str, NDArray[Any]]:
        """Return its basis as arrays by name, for a file."""
        arrays = {
            "centre": self.basis.centre.cpu().numpy(),
            "vectors": self.basis.vectors.cpu().numpy(),
            "truncation": self.basis.truncation.cpu().numpy(),
            "shape": np.array(self.shape, int),
        }
        if self.axis is not None:
            arrays["axis"] = self.axis
        return arrays

    @classmethod
    def from_arrays(cls, components: InUnits, name: str, arrays: dict[str, Tensor]) -> "CurveModel":
        """Return the model of the output `name`, from its `components` and its stored `arrays`."""
        shape = tuple(arrays["shape"].tolist())
        axis = arrays["axis"].cpu().numpy() if "axis" in arrays else None
        no_runs = arrays["centre"].new_zeros(0, math.prod(shape))
        basis = Basis(
            forms={name: Sampled(no_runs, shape, axis)},
            centre=arrays["centre"],
            vectors=arrays["vectors"],
            truncation=arrays["truncation"],
        )
        return cls(components, basis)

    def __repr__(self) -> str:
        return f"CurveModel(shape={list(self.shape)}, components={self.rank})"

    @property
    def _form(self) -> Sampled:
        (form,) = self.basis.forms.values()
        return form

    def _curves(self, scores: Tensor) -> Tensor:
        """The curves [..., m, p] that have these `scores` [..., r, m]."""
        centre = self.basis.centre[0].to(scores)
        vectors = self.basis.vectors[0].to(scores)
        return self._shaped(centre + scores.mT @ vectors)

    def _moments(self, components: Prediction) -> Prediction:
        """The curves' mean and std [m, p], from those [r, m] of the `components`."""
        mean, std = self.basis.moments(components.mean.mT, components.std.mT)
        return Prediction(self._shaped(mean[0]), self._shaped(std[0]))

    def _shaped(self, values: Tensor) -> Tensor:
        return self._form._replace(values=values).shaped
