"""Telling which spellings of a label mean the same thing."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable


def key(label: str, keep_case: bool = False) -> str:
    """What is left of `label` without its case, its Unicode form and its unseen characters."""
    composed = unicodedata.normalize("NFKC", label)
    seen = "".join(c for c in composed if unicodedata.category(c) != "Cf")
    plain = re.sub(r"^(-?\d+)[.,]0{1,2}$", r"\1", " ".join(seen.split()))
    return plain if keep_case else unicodedata.normalize("NFKC", plain.casefold())


def spellings(labels: Iterable[str], keep_case: bool = False) -> list[list[str]]:
    """The different `labels` in groups of one meaning, each with its commonest spelling first."""
    groups = defaultdict(list)
    for label, _ in Counter(labels).most_common():
        groups[key(label, keep_case)].append(label)
    return [*groups.values()]


def lookalikes(labels: Iterable[str]) -> list[list[str]]:
    """Groups of labels that differ only by full stops, spaces or hyphens, and so may be one."""
    groups = defaultdict(list)
    for label in dict.fromkeys(labels):
        bare = re.sub(r"(?<!\d)\.|\.(?!\d)|(?<=\w)[ _-](?=\w)", "", key(label, True))
        groups[bare.casefold()].append(label)
    return [group for group in groups.values() if len({*map(key, group)}) > 1]
