"""Curves as a few principal components, each of which is then modelled as a number.

The letters are b seeds, n runs, p values and r components (Higdon et al. 2008).
"""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from gpsample.core import Prediction
from gpsample.engine.data.sampled import Sampled
from gpsample_kernels import cached_with_graph

MOST_COMPONENTS = 32
# A component that is nil is modelled as this tiny multiple of another, since the model of a
# constant would have to assume a size for it.
TRACE = 1e-12
_NEGLIGIBLE = 1e-9  # of the largest singular value, below which a component is nil
_LEAST_RIDGE = 1e-6  # of the largest singular value


@dataclass(frozen=True, eq=False)
class Basis:
    """y ≈ centre + Σ score·vector, for outputs whose values stand side by side.

    Attributes:
        forms: Each output's shape and axis, with values [0, p] that only tell their number.
        centre: The mean [b, 1, p] of the runs; NaN where none has a value.
        vectors: The principal directions [b, r, p], in the outputs' units.
        truncation: The root mean square [b, 1, p] of what the basis leaves out of a run that it
            has not seen.
    """

    forms: Mapping[str, Sampled]
    centre: Tensor
    vectors: Tensor
    truncation: Tensor

    @classmethod
    def of(cls, outputs: Mapping[str, Sampled], usable: Tensor) -> tuple["Basis", Tensor]:
        """Return the basis of the whole runs that are `usable` [b, n], and their scores [r, b, n].

        Each output counts alike, whatever its unit. The number of components goes by the sizes
        alone, so that no seed depends on another. A lone number is its own component.
        """
        forms = {name: y._replace(values=y.values[0, :0]) for name, y in outputs.items()}
        used = torch.stack([usable, *(y.whole for y in outputs.values())]).all(0)[..., None]
        values = torch.cat([y.values for y in outputs.values()], -1)
        if values.shape[-1] == 1:
            zero = values.new_zeros(len(values), 1, 1)
            identity = cls(forms, centre=zero, vectors=zero + 1, truncation=zero)
            return identity, values.where(used, torch.nan).movedim(-1, 0)

        count = used.sum(1, keepdim=True).clamp_min(1)
        centre = values.where(used, 0).sum(1, keepdim=True) / count
        deviations = (values - centre).where(used, 0).nan_to_num(0)
        scale = _scale_by_output(deviations, _widths(forms), count)
        standardised = deviations / scale.where(scale > 0, 1)
        left, singular, right = _thin_svd(standardised)
        singular = singular[:, None]
        rank = _rank(runs=values.shape[1], values=values.shape[2])

        # The signs of an SVD are arbitrary, so each component's largest score is made positive.
        sign = left.gather(1, left.abs().argmax(1, keepdim=True)).sign()
        scores = (left * sign * singular)[..., :rank]
        is_nonzero = singular[..., :rank] > _NEGLIGIBLE * singular[..., :1]
        scores = scores.where(is_nonzero, TRACE * scores[..., :1]).where(used, torch.nan)
        vectors = (right * sign.mT)[:, :rank] * scale

        missed = _held_out_residuals(left, singular, rank=rank, count=count) @ right
        truncation = ((missed * used).square().sum(1, keepdim=True) / count).sqrt() * scale
        basis = cls(forms, centre=centre, vectors=vectors, truncation=truncation)
        return basis, scores.movedim(-1, 0)

    @property
    def rank(self) -> int:
        """The number r of components."""
        return self.vectors.shape[-2]

    @property
    def width(self) -> int:
        """The number p of values in all its outputs."""
        return self.vectors.shape[-1]

    def values(self, scores: Tensor) -> dict[str, Sampled]:
        """Return by name the outputs [..., b, m, p] that have these `scores` [..., b, m, r]."""
        # One large product, where @ would make a small one for each leading index. The centre is
        # one more vector, with a score of 1, which saves a pass through the values.
        values = torch.einsum("...bmr,brp->...bmp", pad(scores, (0, 1), value=1), self._with_centre)
        parts = [values] if len(self.forms) == 1 else values.split(_widths(self.forms), -1)
        pairs = zip(self.forms.items(), parts, strict=True)
        return {name: form._replace(values=values) for (name, form), values in pairs}

    @cached_with_graph
    def _with_centre(self) -> Tensor:
        return torch.cat([self.vectors, self.centre], -2)

    def moments(self, mean: Tensor, std: Tensor) -> Prediction:
        """Return the values' mean and std [b, m, p], from independent components' [b, m, r]."""
        centre = self.centre.to(mean)
        vectors = self.vectors.to(mean)
        variance = std.square() @ vectors.square() + self.truncation.to(mean).square()
        variance = variance + 0 * centre  # NaN where the mean is
        return Prediction(centre + mean @ vectors, variance.sqrt())

    def only(self, name: str) -> "Basis":
        """Return the part of this basis that is of the output `name`."""
        index = list(self.forms).index(name)

        def part(tensor: Tensor) -> Tensor:
            return tensor.split(_widths(self.forms), -1)[index]

        return Basis(
            forms={name: self.forms[name]},
            centre=part(self.centre),
            vectors=part(self.vectors),
            truncation=part(self.truncation),
        )

    def of_seeds(self, seeds: list[int]) -> "Basis":
        """Return the basis of these entries of the batch."""
        return Basis(
            forms=self.forms,
            centre=self.centre[seeds],
            vectors=self.vectors[seeds],
            truncation=self.truncation[seeds],
        )


def _thin_svd(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """U, S and Vᵀ. LAPACK is quicker by half if the matrix is tall."""
    if matrix.shape[-2] >= matrix.shape[-1]:
        return tuple(torch.linalg.svd(matrix, full_matrices=False))
    right, singular, left = torch.linalg.svd(matrix.mT, full_matrices=False)
    return left.mT, singular, right.mT


def _widths(forms: Mapping[str, Sampled]) -> list[int]:
    """The number of values in each output."""
    return [form.values.shape[-1] for form in forms.values()]


def _scale_by_output(deviations: Tensor, widths: list[int], count: Tensor) -> Tensor:
    """[b, 1, p]: for each value, the root mean square norm of its output's `deviations`."""
    norms = [
        part.norm(dim=(1, 2), keepdim=True).expand_as(part[:, :1])
        for part in deviations.split(widths, -1)
    ]
    return torch.cat(norms, -1) / count.sqrt()


def _rank(runs: int, values: int) -> int:
    """The number of components: 8, and 4 more for every 16 runs.

    It grows in steps, as a fit can start from the last one only while it stays the same.
    """
    return max(1, min(values, runs, 8 + 4 * (runs // 16), MOST_COMPONENTS))


def _held_out_residuals(left: Tensor, singular: Tensor, *, rank: int, count: Tensor) -> Tensor:
    """What the other runs' basis would miss of each run, [b, n, s] along the singular vectors.

    That is the leave-one-out residual of a ridge regression on those runs, with the ridge at the
    first component that is dropped. With few runs none is, and yet each brings a shape of its own.
    """
    first_dropped = singular[..., rank : rank + 1].sum(-1, keepdim=True)  # 0 if there is none
    ridge = first_dropped.maximum(_LEAST_RIDGE * singular[..., :1]).square().clamp_min(1e-300)
    shrinkage = singular.square() / (singular.square() + ridge)
    one_less_leverage = 1 - 1 / count - (left.square() * shrinkage).sum(-1, keepdim=True)
    return left * singular * (1 - shrinkage) / one_less_leverage.clamp_min(1e-14)
