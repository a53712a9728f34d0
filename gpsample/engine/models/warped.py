"""A model of an output, as a wrapper around the model of its warped values."""

from dataclasses import dataclass, replace
from typing import Any, Self

from torch import Tensor

from gpsample.core.arrays import Prediction, Predictor
from gpsample.engine.models.model import Composed, Model, Wrapper
from gpsample.engine.models.warps import Warp
from gpsample_kernels.repeatable import median


@dataclass(frozen=True, eq=False)
class Warped(Wrapper):
    """y = warp⁻¹(z), where `inner` models z.

    Strategies see this model, and users never hold it. Far from the samples y has so long a tail
    that its moments would swamp every criterion. So in place of the mean it gives the median of y,
    and in place of the std the width of the 95% interval over 2 × 1.96. `InUnits` gives the true
    moments. Otherwise each method returns what `Model` says.
    """

    inner: Model
    warp: Warp

    @property
    def latent(self) -> Model:
        return self.inner

    @property
    def lengthscale(self) -> Tensor | None:
        return self.inner.lengthscale

    @property
    def predictor(self) -> Predictor:
        return Composed(self.warp.back, self.inner.predictor)

    @property
    def results(self) -> Tensor:
        return self.unwarp(self.inner.results)

    @property
    def target_results(self) -> Tensor:
        return self.unwarp(self.inner.target_results)

    @property
    def noise_std(self) -> Tensor:
        return self.unwarp_std(self.inner.noise_std[..., None])[..., 0]

    def moments(self, x: Tensor) -> Prediction:
        return self.warp.back(self.inner.moments(x))

    def moments_again(self, x: Tensor, memo: dict[str, Any]) -> Prediction:
        return self.warp.back(self.inner.moments_again(x, memo))

    def predict(self, x: Tensor) -> Prediction:
        return self.warp.back(self.inner.predict(x))

    def predict_mean(self, x: Tensor) -> Tensor:
        return self.unwarp(self.inner.predict_mean(x))

    def predict_median(self, x: Tensor) -> Tensor:
        return self.unwarp(self.inner.predict_median(x))

    def covariance(self, x: Tensor, other: Tensor | None = None) -> Tensor:
        """Return the covariance [..., m, k] with the latent correlations and `predict`'s stds."""
        left = self._stretch(x)
        right = left if other is None else self._stretch(other)
        return self.inner.covariance(x, other) * left[..., None] * right[..., None, :]

    def _stretch(self, x: Tensor) -> Tensor:
        """The ratio [..., m] of the output's std at `x` to the latent one."""
        latent = self.inner.predict(x)
        return self.warp.back(latent).std / latent.std

    def condition(self, x: Tensor, y: Tensor) -> Self:
        return replace(self, inner=self.inner.condition(x, self.warp(y)))

    def condition_noisy(self, x: Tensor, y: Tensor, std: Tensor) -> Self:
        std = std * self.warp.log_slope(y).exp()
        return replace(self, inner=self.inner.condition_noisy(x, self.warp(y), std))

    def loo_by_group(self, groups: Tensor, rows: Tensor) -> Prediction | None:
        latent = self.inner.loo_by_group(groups, rows)
        return None if latent is None else self.warp.back(latent)

    def loo(self, *, strict: bool = True, rows: Tensor | None = None) -> Prediction:
        return self.warp.back(self.inner.loo(strict=strict, rows=rows))

    def noise_at(self, x: Tensor) -> Tensor:
        return self.unwarp_std(self.inner.noise_at(x), self.inner.predict_mean(x))

    def noise_of_results(self) -> Tensor:
        return self.unwarp_std(self.inner.noise_of_results(), self.inner.results)

    def unwarp(self, latent: Tensor) -> Tensor:
        return self.warp.inverse(latent)

    def unwarp_std(self, std: Tensor, at: Tensor | None = None) -> Tensor:
        at = median(self.inner.results, keepdim=True) if at is None else at
        return std / self.warp.log_slope(self.unwarp(at)).exp()

    def __getitem__(self, index: Any) -> Self:
        warp = Warp(*(field[index] for field in self.warp))
        return replace(self, inner=self.inner[index], warp=warp)

    def transform(self, name: str = "y") -> str:
        results = self.results
        return self.warp.formula(name, results[results.isfinite()])
