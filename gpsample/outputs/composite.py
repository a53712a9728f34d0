"""The posterior of numbers that are functions of modelled outputs (Astudillo and Frazier 2019)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from gpsample.core import CPU, InputError, Prediction
from gpsample.engine.data.designs import Sobol
from gpsample.engine.models.model import Model, WarmStart
from gpsample.engine.models.units import InUnits, in_units
from gpsample.outputs.curve_model import CurveModel
from gpsample.outputs.reduction import Reduction
from gpsample_kernels import Stream, cached_with_graph, chunk_rows, map_rows
from gpsample_kernels.transfers import upload

_FEWEST_DRAWS, _MOST_DRAWS = 4, 1024


@dataclass(frozen=True, eq=False, repr=False)
class Composite(Model):
    """Models [k, b] of the rows `names` of a `reduction`, whose components `inner` [r, b] models.

    Their moments are those of fixed, quasi-random draws of the components. Their covariance is
    that of the draws' regression on the components.

    Attributes:
        told: The rows' results [k, b, n].
        shape: The batch shape, which differs from [k, b] once it has been indexed.
        count: The number of draws.
    """

    inner: Model
    reduction: Reduction
    names: tuple[str, ...]
    told: Tensor
    shape: tuple[int, ...]
    count: int = 32

    @staticmethod
    def of(inner: Model, reduction: Reduction, names: tuple[str, ...], told: Tensor) -> Model:
        """Their model; if all are components, simply those of `inner`."""
        if {*names} <= {*(listed := reduction.components.names)}:
            return inner[[*map(listed.index, names)]]
        return Composite(inner, reduction, names, told, told.shape[:2])

    def drawing(self, values: int) -> Self:
        """This model with as many draws as make about so many `values` at one point."""
        count = 2 ** (values // self.reduction.width).bit_length()
        return replace(self, count=min(max(count, _FEWEST_DRAWS), _MOST_DRAWS))

    def of_output(self, name: str, units: Mapping[str, str]) -> InUnits | CurveModel:
        """The model of one of the outputs that the rows come from, for the first seed's user."""
        (basis, rows), space = self.reduction.place_of(name), self.reduction.space
        if basis.vectors.shape[-1] == 1 and not basis.forms[name].shape:
            return in_units(self.inner[rows.start, 0], space, name, units)
        return CurveModel(in_units(self.inner[rows, 0], space, name, units), basis.only(name))

    @property
    def results(self) -> Tensor:
        return self.told.view(*self.shape, -1)

    @cached_with_graph
    def noise_std(self) -> Tensor:
        """What the components' noise makes of each row, as an RMS over the samples."""
        scores = self.reduction.components.outputs
        noisy = Prediction(scores, self.inner.noise_of_results()[..., : scores.shape[-1]])
        variance = self._at_samples(noisy).std.square()
        return variance.nanmean(-1).nan_to_num(0).sqrt()

    @property
    def warm_start(self) -> WarmStart | None:
        return self.inner.warm_start

    @property
    def window(self) -> int | None:
        return self.inner.window

    @property
    def lengthscale(self) -> Tensor | None:
        """The shortest of any output's first component."""
        if (lengths := self.inner.lengthscale) is None:
            return None
        first = [0, *accumulate(basis.rank for basis in self.reduction.bases[:-1])]
        return lengths[first].amin(0).expand(len(self.names), -1, -1).reshape(*self.shape, -1)

    def draws(self, x: Tensor) -> Tensor:
        """Draws [s, ..., k, b, m] at `x` [..., b, m, d]. Each is right at one point at a time."""
        x = self._by_seed(x)
        return self._draws(self.inner.moments(x[..., None, :, :, :]), x)

    def moments(self, x: Tensor) -> Prediction:
        def work(chunk: Tensor) -> Prediction:
            return self._moments(self.inner.moments(chunk[..., None, :, :, :]), chunk)

        found = map_rows(work, x := self._by_seed(x), self.rows_at_once(x))
        return Prediction(*(self._shaped(field, 1) for field in found))

    def rows_at_once(self, x: Tensor) -> int:
        """How many of the points `x` [..., b, m, d] to draw at in one go."""
        return chunk_rows(self.count * x.shape[:-2].numel() * self.reduction.width, x.device)

    def covariance(self, x: Tensor, other: Tensor | None = None) -> Tensor:
        x, other = self._by_seed(x), None if other is None else self._by_seed(other)
        ours = self._loadings(x)
        theirs = ours if other is None else self._loadings(other)
        points = (own[..., None, :, :, :] for own in (x, other) if own is not None)
        each = self.inner.in_cube.covariance(*points)
        return self._shaped(torch.einsum("...krbm,...rbmn,...krbn->...kbmn", ours, each, theirs), 2)

    def condition(self, x: Tensor, y: Tensor) -> Self:
        raise InputError("A derived number says too little of its outputs; tell the study those.")

    def expecting(self, x: Tensor, mean: Tensor) -> Self:
        x = self._by_seed(x)
        return replace(self, inner=self.inner.expecting(x, self.inner.in_cube.predict_mean(x)))

    def loo(self, *, strict: bool = True, rows: Tensor | None = None) -> Prediction:
        found = self._at_samples(self.inner.in_cube.loo(strict=strict))
        if rows is None:
            return found
        rows = rows.expand(*self.shape, -1)
        return Prediction(*(field.gather(-1, rows) for field in found))

    def __getitem__(self, index: Any) -> Any:
        k, b = self.told.shape[:2]
        chosen = np.arange(k * b).reshape(self.shape)[index]
        rows, seeds = ([*dict.fromkeys(own.tolist())] for own in np.divmod(np.ravel(chosen), b))
        if len(rows) == 1 and np.ndim(chosen) < 2 and self.names[rows[0]] in self._components:
            return self.inner[
                self._components.index(self.names[rows[0]]), seeds if np.ndim(chosen) else seeds[0]
            ]
        own = {"names": tuple(self.names[row] for row in rows), "shape": np.shape(chosen)}
        model = replace(self, told=self.told[rows][:, seeds], **own)
        if len(seeds) == b:
            return model
        return replace(model, inner=self.inner[:, seeds], reduction=self.reduction.of_seeds(seeds))

    def __repr__(self) -> str:
        return f"Composite({', '.join(self.names)}, by {self.count} draws)"

    @property
    def _components(self) -> tuple[str, ...]:
        return self.reduction.components.names

    @cached_with_graph
    def normal(self) -> Tensor:
        """Antithetic draws [s, r] of unit variance, uncorrelated if there are enough of them."""
        stream, size = Stream.from_seeds(torch.tensor(0, device=CPU)), self.inner.batch_shape[0]
        with torch.inference_mode(False):
            half = torch.special.ndtri(Sobol(self.count // 2).sample(size, stream))
            half = torch.linalg.qr(half).Q if len(half) >= size else half
            half = half / half.square().mean(0).sqrt()
            return upload(torch.cat([half, -half]), self.told.device)

    def _draws(self, components: Prediction, x: Tensor) -> Tensor:
        mean, std = (field.movedim(-3, -1) for field in components)
        normal = self.normal.view(self.count, *[1] * (mean.ndim - 1), -1)
        return self.reduction.rows(self.names, mean + std * normal, x).movedim(-1, -3)

    def _moments(self, components: Prediction, x: Tensor) -> Prediction:
        """[..., k, b, m]. A draw for which a number is not defined is left out."""
        draws = self._draws(components, x)
        known = draws.isfinite()
        count, draws = known.sum(0), draws.where(known, 0)
        mean = draws.sum(0) / count
        variance = ((draws - mean) * known).square().sum(0) / count
        return Prediction(mean, variance.clamp_min(1e-200).sqrt())

    def _at_samples(self, components: Prediction) -> Prediction:
        """The rows' moments [..., n], given the components' [r, b, n] at the samples."""
        x, r = self.reduction.components.x, len(components.mean)

        def work(chunk: Tensor) -> Prediction:
            mean, std = chunk[..., : 2 * r].movedim(-1, 0).split(r)
            return self._moments(Prediction(mean, std), chunk[..., 2 * r :])

        packed = torch.cat([*(field.movedim(0, -1) for field in components), x], -1)
        return Prediction(
            *(self._shaped(f, 1) for f in map_rows(work, packed, self.rows_at_once(x)))
        )

    def _loadings(self, x: Tensor) -> Tensor:
        """The slope [..., k, r, b, m] of each row in each component, scaled to its whole std."""

        def work(chunk: Tensor) -> tuple[Tensor]:
            components = self.inner.moments(chunk[..., None, :, :, :])
            draws = self._draws(components, chunk).nan_to_num(0, 0, 0)
            draws = draws - draws.mean(0)
            slopes = torch.einsum("s...kbm,sr->...krbm", draws, self.normal)
            ratio = draws.square().mean(0) / slopes.square().sum(-3).clamp_min(1e-300)
            scale = ratio.clamp_min(1e-300).sqrt()[..., None, :, :]
            return (slopes * scale / components.std[..., None, :, :, :],)

        return map_rows(work, x, self.rows_at_once(x))[0]

    def _by_seed(self, x: Tensor) -> Tensor:
        """Points [m, d] or [..., b, m, d] as the latter. All rows are asked at the same points."""
        x = x[0] if x.ndim == 4 and len(self.shape) == 2 else x
        return x.expand(self.told.shape[1], -1, -1) if x.ndim == 2 else x

    def _shaped(self, values: Tensor, trailing: int) -> Tensor:
        """[..., k, b] and so many `trailing` dimensions, with `shape` in place of k and b."""
        leading = values.shape[: -2 - trailing]
        return values.reshape(*leading, *self.shape, *values.shape[-trailing:])
