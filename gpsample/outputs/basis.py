"""Curves as a few principal components, each of which is then modelled as a number.

The letters are b seeds, n runs, p values and r components (Higdon et al. 2008).
"""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from gpsample.core import Prediction
from gpsample.engine.data.sampled import Sampled

MOST_COMPONENTS = 32
_NEGLIGIBLE = 1e-9  # of the largest singular value
TRACE = 1e-12  # of another, which a component that is nil gets: a flat model would assume a size


@dataclass(frozen=True, eq=False)
class Basis:
    """y ≈ centre + Σ score·vector, for outputs whose values stand side by side.

    Attributes:
        forms: Each output's shape and axis, with values [0, p] that only tell their number.
        truncation: The root mean square of what the basis leaves out of a run that it has not seen.
    """

    forms: Mapping[str, Sampled]
    centre: Tensor  # [b, 1, p]; NaN where no run has a value
    vectors: Tensor  # [b, r, p]
    truncation: Tensor  # [b, 1, p]

    @classmethod
    def of(cls, outputs: Mapping[str, Sampled], usable: Tensor) -> tuple["Basis", Tensor]:
        """The basis of the runs that are `usable` [b, n] and whole, and their scores [r, b, n].

        Each output counts alike, whatever its unit. The number of components goes by the sizes
        alone, so that no seed depends on another. A lone number is its own component.
        """
        forms = {name: y._replace(values=y.values[0, :0]) for name, y in outputs.items()}
        used = torch.stack([usable, *(y.whole for y in outputs.values())]).all(0)[..., None]
        y, count = torch.cat([own.values for own in outputs.values()], -1), used.sum(1, True)
        if y.shape[-1] == 1:
            zero = y.new_zeros(len(y), 1, 1)
            return cls(forms, zero, zero + 1, zero), y.where(used, torch.nan).movedim(-1, 0)
        centre = y.where(used, 0).sum(1, True) / count.clamp_min(1)
        y = (y - centre).where(used, 0).nan_to_num(0)
        parts = y.split([own.values.shape[-1] for own in forms.values()], -1)
        sizes = [own.norm(dim=(1, 2), keepdim=True).expand_as(own[:, :1]) for own in parts]
        size = torch.cat(sizes, -1) / count.clamp_min(1).sqrt()
        left, singular, right = torch.linalg.svd(y / size.where(size > 0, 1), full_matrices=False)
        rank, singular = _rank(*y.shape[1:]), singular[:, None]
        sign = left.gather(1, left.abs().argmax(1, True)).sign()
        scores, real = (
            (left * sign * singular)[..., :rank],
            singular > _NEGLIGIBLE * singular[..., :1],
        )
        scores = scores.where(real[..., :rank], TRACE * scores[..., :1]).where(used, torch.nan)
        missed = _held_out(left, singular, rank, count) @ right
        truncation = ((missed * used).square().sum(1, True) / count.clamp_min(1)).sqrt() * size
        vectors = (right * sign.mT)[:, :rank] * size
        return cls(forms, centre, vectors, truncation), scores.movedim(-1, 0)

    @property
    def rank(self) -> int:
        """The number of components."""
        return self.vectors.shape[-2]

    def values(self, scores: Tensor) -> dict[str, Sampled]:
        """The outputs [..., b, m, p] that have these `scores` [..., b, m, r]."""
        # One large product, where @ would make a small one for each leading index.
        deviations = torch.einsum("...bmr,brp->...bmp", scores, self.vectors)
        parts = deviations.add_(self.centre).split(self._widths, -1)
        pairs = zip(self.forms.items(), parts, strict=True)
        return {name: form._replace(values=values) for (name, form), values in pairs}

    def moments(self, mean: Tensor, std: Tensor) -> Prediction:
        """The values' mean and std [b, m, p], from those [b, m, r] of independent components."""
        centre, vectors, truncation = (
            t.to(mean) for t in (self.centre, self.vectors, self.truncation)
        )
        variance = std.square() @ vectors.square() + truncation.square() + 0 * centre
        return Prediction(centre + mean @ vectors, variance.sqrt())

    def only(self, name: str) -> "Basis":
        """The part of it that is of one output."""
        place = [*self.forms].index(name)
        tensors = self.centre, self.vectors, self.truncation
        own = (tensor.split(self._widths, -1)[place] for tensor in tensors)
        return Basis({name: self.forms[name]}, *own)

    def of_seeds(self, seeds: list[int]) -> "Basis":
        """Those entries of the batch."""
        return Basis(self.forms, self.centre[seeds], self.vectors[seeds], self.truncation[seeds])

    @property
    def _widths(self) -> list[int]:
        return [form.values.shape[-1] for form in self.forms.values()]


def _rank(runs: int, values: int) -> int:
    """It grows in steps, as a fit can start from the last only while that stays the same."""
    return max(1, min(values, runs, 8 + 4 * (runs // 16), MOST_COMPONENTS))


def _held_out(left: Tensor, singular: Tensor, rank: int, count: Tensor) -> Tensor:
    """What the other runs' basis would miss of each run, [b, n, s] along the singular vectors.

    That is the leave-one-out residual of a ridge regression on those runs, with the ridge at the
    first component that is dropped. With few runs none is, and yet each brings a shape of its own.
    """
    dropped = singular[..., rank : rank + 1].sum(-1, keepdim=True)
    ridge = dropped.maximum(1e-6 * singular[..., :1]).square().clamp_min(1e-300)
    kept = singular.square() / (singular.square() + ridge)
    free = 1 - 1 / count.clamp_min(1) - (left.square() * kept).sum(-1, keepdim=True)
    return left * singular * (1 - kept) / free.clamp_min(1e-14)
