"""Reading a study's file without the commands and paths that releases up to 0.3.0 left in it."""

import json
import re
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

from gpsample.core import digests
from gpsample.core.scrubbing import scrubbed
from gpsample.study.storage.records import Record

_QUOTED_COMMANDS = re.compile(r"whose command was (\[.*\]|absent), not (\[.*\]|absent)\.$", re.S)
_QUOTED_VALUES = re.compile(r"a simulator whose (command|argument \w+) was .*", re.S)


def cleaned_settings(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the `stored` settings that held a command or a path, as they are stored today."""
    found: dict[str, Any] = {}
    if stored.get("simulator"):
        found["simulator"], found["fingerprint"] = _as_digests(stored)
    caveats = stored.get("caveats", [])
    found["caveats"] = [
        scrubbed(_QUOTED_VALUES.sub(r"a simulator whose \1 was different.", caveat))
        for caveat in caveats
    ]
    related = stored.get("related", [])
    labels = short_labels([source[0] for source in related])
    found["related"] = [[label, *source[1:]] for label, source in zip(labels, related, strict=True)]
    return {name: value for name, value in found.items() if value and value != stored.get(name)}


def clean_errors(stored: Mapping[str, Any], records: list[Record]) -> list[Record]:
    """Scrub the errors of the `records`, and return those that this has changed."""
    texts = [(stored.get("simulator") or {}).get("command", "")]
    for caveat in stored.get("caveats", []):
        if quoted := _QUOTED_COMMANDS.search(caveat):
            texts += quoted.groups()
    commands = [json.loads(text) for text in texts if text.startswith("[")]
    changed = []
    for record in records:
        before = record.error
        for command in commands or [[]]:
            record.error = scrubbed(record.error, command)
        if record.error != before:
            changed.append(record)
    return changed


def short_labels(labels: list[str]) -> list[str]:
    """The `labels` of related studies, with each absolute path cut to a name of its own."""
    found: list[str] = []
    for label in labels:
        path = PurePath(label)
        if path.is_absolute():
            label = path.parent.name if path.name == "study.sqlite" else path.name
        found.append(f"{label} ({len(found) + 1})" if label in found else label)
    return found


def _as_digests(stored: Mapping[str, Any]) -> tuple[dict[str, str], digests.State]:
    """The simulator and its fingerprint, with digests for a command and for keyword arguments."""
    simulator = dict(stored["simulator"])
    fingerprint = dict(stored.get("fingerprint", {}))
    if simulator.get("command", "").startswith("["):
        words = json.loads(simulator["command"])
        simulator["command"] = digests.of_command(words)
        files = {word: value for word, value in fingerprint.items() if not digests.is_python(word)}
        fingerprint = {digests.name_of_file(word): value for word, value in files.items()}
        for word in words:
            if PurePath(word).is_absolute() and word not in files:
                fingerprint[f"the folder {digests.short_name(word)}"] = digests.digest(word)
    for key, text in simulator.items():
        if key.startswith("argument ") and text != "given":
            fingerprint.setdefault(key.removeprefix("argument "), digests.digest(text.encode()))
            simulator[key] = "given"
    return simulator, fingerprint
