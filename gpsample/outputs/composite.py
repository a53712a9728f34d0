"""The posterior of numbers that are functions of modelled outputs (Astudillo and Frazier 2019).

The letters are k rows, r components, b seeds, m points, n samples and s draws.
"""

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

_FEWEST_DRAWS = 4
_MOST_DRAWS = 1024


@dataclass(frozen=True, eq=False, repr=False)
class Composite(Model):
    """Models [k, b] of the rows `names` of a `reduction`, whose components `inner` [r, b] models.

    Their moments are those of fixed, quasi-random draws of the components. Their covariance is
    that of the draws' regression on the components.

    Attributes:
        row_results: The rows' results [k, b, n].
        shape: The batch shape, which differs from [k, b] once it has been indexed.
        count: The number s of draws.
    """

    inner: Model
    reduction: Reduction
    names: tuple[str, ...]
    row_results: Tensor
    shape: tuple[int, ...]
    count: int = 32

    @staticmethod
    def of(inner: Model, reduction: Reduction, names: tuple[str, ...], results: Tensor) -> Model:
        """Return the model of the rows `names`. If all are components, it is part of `inner`."""
        components = reduction.components.names
        if all(name in components for name in names):
            return inner[[components.index(name) for name in names]]
        return Composite(inner, reduction, names, row_results=results, shape=results.shape[:2])

    def drawing(self, values: int) -> Self:
        """Return this model with as many draws as make about so many `values` at one point."""
        count = 2 ** (values // self.reduction.width).bit_length()
        return replace(self, count=min(max(count, _FEWEST_DRAWS), _MOST_DRAWS))

    def of_output(self, name: str, units: Mapping[str, str]) -> InUnits | CurveModel:
        """Return the first seed's model, in the user's units, of an output behind the rows."""
        basis, rows = self.reduction.place_of(name)
        space = self.reduction.space
        if basis.width == 1 and not basis.forms[name].shape:  # a lone number
            return in_units(self.inner[rows.start, 0], space, name, units)
        return CurveModel(in_units(self.inner[rows, 0], space, name, units), basis.only(name))

    @property
    def results(self) -> Tensor:
        return self.row_results.view(*self.shape, -1)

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
        """Along each axis, the shortest of any output's first component."""
        lengths = self.inner.lengthscale
        if lengths is None:
            return None
        first_components = [0, *accumulate(basis.rank for basis in self.reduction.bases[:-1])]
        shortest = lengths[first_components].amin(0)
        return shortest.expand(len(self.names), -1, -1).reshape(*self.shape, -1)

    @cached_with_graph
    def normal(self) -> Tensor:
        """Antithetic draws [s, r] of unit variance, uncorrelated if there are enough of them."""
        stream = Stream.from_seeds(torch.tensor(0, device=CPU))
        rank = self.inner.batch_shape[0]
        with torch.inference_mode(False):
            half = torch.special.ndtri(Sobol(self.count // 2).sample(rank, stream))
            if len(half) >= rank:
                half = torch.linalg.qr(half).Q
            half = half / half.square().mean(0).sqrt()
            return upload(torch.cat([half, -half]), self.row_results.device)

    def draws(self, x: Tensor) -> Tensor:
        """Return draws [s, ..., k, b, m] at `x` [..., b, m, a].

        They have the right distribution at each point, but are not joint draws over the points.
        """
        x = self._by_seed(x)
        return self._draws(self._components_at(x), x)

    def moments(self, x: Tensor) -> Prediction:
        def of_chunk(chunk: Tensor) -> Prediction:
            return self._moments(self._components_at(chunk), chunk)

        x = self._by_seed(x)
        mean, std = map_rows(of_chunk, x, self.rows_at_once(x))
        return Prediction(self._shaped(mean), self._shaped(std))

    def rows_at_once(self, x: Tensor) -> int:
        """Return how many of the points `x` [..., b, m, a] to draw at in one go."""
        return chunk_rows(self.count * x.shape[:-2].numel() * self.reduction.width, x.device)

    def covariance(self, x: Tensor, other: Tensor | None = None) -> Tensor:
        x = self._by_seed(x)
        loadings = self._loadings(x)
        if other is None:
            other_loadings = loadings
            of_components = self.inner.in_cube.covariance(_for_all_components(x))
        else:
            other = self._by_seed(other)
            other_loadings = self._loadings(other)
            of_components = self.inner.in_cube.covariance(
                _for_all_components(x), _for_all_components(other)
            )
        covariance = torch.einsum(
            "...krbm,...rbmn,...krbn->...kbmn", loadings, of_components, other_loadings
        )
        return self._shaped(covariance, trailing=2)

    def condition(self, x: Tensor, y: Tensor) -> Self:
        raise InputError("A derived number says too little of its outputs; tell the study those.")

    def expecting(self, x: Tensor, mean: Tensor) -> Self:
        x = self._by_seed(x)
        return replace(self, inner=self.inner.expecting(x, self.inner.in_cube.predict_mean(x)))

    def loo(self, *, strict: bool = True, rows: Tensor | None = None) -> Prediction:
        held_out = self._at_samples(self.inner.in_cube.loo(strict=strict))
        if rows is None:
            return held_out
        rows = rows.expand(*self.shape, -1)
        return Prediction(held_out.mean.gather(-1, rows), held_out.std.gather(-1, rows))

    def __getitem__(self, index: Any) -> Any:
        row_count, seed_count = self.row_results.shape[:2]
        # Indexing the entries' numbers shows which rows and seeds any kind of `index` takes.
        entries = np.arange(row_count * seed_count).reshape(self.shape)[index]
        row_of_entry, seed_of_entry = np.divmod(np.ravel(entries), seed_count)
        rows = list(dict.fromkeys(row_of_entry.tolist()))
        seeds = list(dict.fromkeys(seed_of_entry.tolist()))
        names = tuple(self.names[row] for row in rows)
        shape = np.shape(entries)

        components = self.reduction.components.names
        if len(names) == 1 and len(shape) < 2 and names[0] in components:  # which needs no draws
            return self.inner[components.index(names[0]), seeds if shape else seeds[0]]
        results = self.row_results[rows][:, seeds]
        model = replace(self, names=names, row_results=results, shape=shape)
        if len(seeds) == seed_count:
            return model
        return replace(model, inner=self.inner[:, seeds], reduction=self.reduction.of_seeds(seeds))

    def __repr__(self) -> str:
        return f"Composite({', '.join(self.names)}, by {self.count} draws)"

    def _components_at(self, x: Tensor) -> Prediction:
        """The components' moments [..., r, b, m] at `x` [..., b, m, a]."""
        return self.inner.moments(_for_all_components(x))

    def _draws(self, components: Prediction, x: Tensor) -> Tensor:
        """The rows' draws [s, ..., k, b, m], given the `components` [..., r, b, m] at `x`."""
        mean = components.mean.movedim(-3, -1)
        std = components.std.movedim(-3, -1)
        broadcast = (1,) * (mean.ndim - 1)
        scores = mean + std * self.normal.view(self.count, *broadcast, -1)
        return self.reduction.rows(self.names, scores, x).movedim(-1, -3)

    def _moments(self, components: Prediction, x: Tensor) -> Prediction:
        """The rows' moments [..., k, b, m]. A draw for which a number is undefined is left out."""
        draws = self._draws(components, x)
        is_defined = draws.isfinite()
        count = is_defined.sum(0)
        draws = draws.where(is_defined, 0)
        mean = draws.sum(0) / count
        variance = ((draws - mean) * is_defined).square().sum(0) / count
        return Prediction(mean, variance.clamp_min(1e-200).sqrt())

    def _at_samples(self, components: Prediction) -> Prediction:
        """The rows' moments [..., n], given the components' [r, b, n] at the samples."""
        x = self.reduction.components.x
        rank = len(components.mean)

        def of_chunk(chunk: Tensor) -> Prediction:
            mean, std = chunk[..., : 2 * rank].movedim(-1, 0).split(rank)
            return self._moments(Prediction(mean, std), chunk[..., 2 * rank :])

        # Side by side, so that each chunk of samples has its own part of all three.
        packed = torch.cat([components.mean.movedim(0, -1), components.std.movedim(0, -1), x], -1)
        mean, std = map_rows(of_chunk, packed, self.rows_at_once(x))
        return Prediction(self._shaped(mean), self._shaped(std))

    def _loadings(self, x: Tensor) -> Tensor:
        """The slope [..., k, r, b, m] of each row in each component.

        The slopes are scaled so that they account for all the variance of a row, though it may be
        far from linear.
        """

        def of_chunk(chunk: Tensor) -> tuple[Tensor]:
            components = self._components_at(chunk)
            draws = self._draws(components, chunk).nan_to_num(0, 0, 0)
            draws = draws - draws.mean(0)
            slopes = torch.einsum("s...kbm,sr->...krbm", draws, self.normal)
            ratio = draws.square().mean(0) / slopes.square().sum(-3).clamp_min(1e-300)
            scale = ratio.clamp_min(1e-300).sqrt()[..., None, :, :]
            return (slopes * scale / components.std[..., None, :, :, :],)

        (loadings,) = map_rows(of_chunk, x, self.rows_at_once(x))
        return loadings

    def _by_seed(self, x: Tensor) -> Tensor:
        """Points [m, a] or [..., b, m, a] as the latter. All rows are asked at the same points."""
        if x.ndim == 4 and len(self.shape) == 2:
            x = x[0]
        return x.expand(self.row_results.shape[1], -1, -1) if x.ndim == 2 else x

    def _shaped(self, values: Tensor, trailing: int = 1) -> Tensor:
        """`values` [..., k, b] and so many `trailing` dimensions, with `shape` for k and b."""
        leading = values.shape[: -2 - trailing]
        return values.reshape(*leading, *self.shape, *values.shape[-trailing:])


def _for_all_components(x: Tensor) -> Tensor:
    """Points [..., b, m, a] as [..., 1, b, m, a], which a model [r, b] broadcasts."""
    return x[..., None, :, :, :]
