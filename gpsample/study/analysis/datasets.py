"""A study's finished records as the dataset that the engine takes."""

from dataclasses import replace

import torch
from torch import Tensor

from gpsample.core import CPU
from gpsample.engine.data.observed import Observed
from gpsample.outputs.derived import Derived
from gpsample.space.rules import SpaceRules
from gpsample.study.storage.records import Records
from gpsample_kernels.transfers import upload


def dataset_of_records(records: Records, rules: SpaceRules, derived: Derived) -> Observed:
    """Return the finished `records` as a dataset of one seed, with every result as it was told."""
    finished = records.finished
    names = rules.outputs.names
    x = upload(records.as_meant(finished), rules.device)
    observed = rules.observe(
        x, records.values(names), noise=records.noise(names), gradients=records.gradients(names)
    )

    is_partial = [record.status == "partial" for record in finished]
    if any(is_partial):
        observed = replace(observed, failed=observed.failed & ~x.new_tensor(is_partial).bool())
    if records.retried:
        was_retried = x.new_tensor([record.id in records.retried for record in finished]).bool()
        observed = observed.failing(observed.failed & was_retried)

    sources = records.sources(rules.outputs, derived)
    if sources:
        stds = records.noise(list(sources))
        observed = replace(
            observed,
            sources={
                name: source._replace(values=upload(source.values, x.device)[None])
                for name, source in sources.items()
            },
            source_noise={name: upload(std, x.device)[None] for name, std in stds.items()},
        )

    ids = torch.tensor([record.id for record in finished], dtype=torch.long, device=CPU)
    return replace(observed, ids=ids)


def with_failed_runs(observed: Observed, failed: Tensor) -> Observed:
    """Return the dataset in which the runs that `failed` [1, n] marks have given nothing."""
    gradients = observed.gradients
    if gradients is not None:
        gradients = gradients.masked_fill(failed[..., None], torch.nan)
    sources = observed.sources
    if sources:
        sources = {
            name: source._replace(values=source.values.masked_fill(failed[..., None], torch.nan))
            for name, source in sources.items()
        }
    return replace(
        observed.failing(failed),
        outputs=observed.outputs.masked_fill(failed, torch.nan),
        gradients=gradients,
        sources=sources,
    )
