"""Telling which spellings of a label mean the same thing."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable

from gpsample.core.names import visible

# A full stop that is no decimal point, or a space, underscore or hyphen within a label.
_PUNCTUATION = re.compile(r"(?<!\d)\.|\.(?!\d)|(?<=\w)[ _-](?=\w)")


def key(label: str, keep_case: bool = False) -> str:
    """Return what is left of `label` without its case, its Unicode form and unseen characters."""
    text = " ".join(visible(label).split())
    text = re.sub(r"^(-?\d+)[.,]0{1,2}$", r"\1", text)  # 15.0 is 15
    return text if keep_case else unicodedata.normalize("NFKC", text.casefold())


def spellings(labels: Iterable[str], keep_case: bool = False) -> list[list[str]]:
    """Return the `labels` in groups of one meaning, each with its commonest spelling first."""
    groups = defaultdict(list)
    for label, _ in Counter(labels).most_common():
        groups[key(label, keep_case)].append(label)
    return list(groups.values())


def lookalikes(labels: Iterable[str]) -> list[list[str]]:
    """Return groups of labels that differ only by full stops, spaces or hyphens, so may be one."""
    groups = defaultdict(list)
    for label in dict.fromkeys(labels):
        bare = _PUNCTUATION.sub("", key(label, keep_case=True))
        groups[bare.casefold()].append(label)
    return [group for group in groups.values() if len(spellings(group)) > 1]
