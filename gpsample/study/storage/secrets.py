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
    """Return the `stored` settings that held a command or a path, as they are stored today."""
    cleaned: dict[str, Any] = {}
    if stored.get("simulator"):
        cleaned["simulator"], cleaned["fingerprint"] = _as_digests(stored)
    cleaned["caveats"] = [
        scrubbed(_QUOTED_VALUES.sub(r"a simulator whose \1 was different.", caveat))
        for caveat in stored.get("caveats", [])
    ]
    related = stored.get("related", [])  # each is a list of fields, with its label first
    labels = short_labels([source[0] for source in related])
    cleaned["related"] = [
        [label, *source[1:]] for label, source in zip(labels, related, strict=True)
    ]
    return {name: value for name, value in cleaned.items() if value and value != stored.get(name)}


def clean_errors(stored: Mapping[str, Any], records: list[Record]) -> list[Record]:
    """Scrub the errors of the `records`, and return those that this has changed."""
    commands = _stored_commands(stored) or [[]]  # with none known, paths are still scrubbed
    changed = []
    for record in records:
        before = record.error
        for command in commands:
            record.error = scrubbed(record.error, command)
        if record.error != before:
            changed.append(record)
    return changed


def short_labels(labels: list[str]) -> list[str]:
    """Return the `labels` of related studies, with each absolute path cut to a name of its own."""
    shortened: list[str] = []
    for place, label in enumerate(labels, 1):
        path = PurePath(label)
        if path.is_absolute():
            label = path.parent.name if path.name == "study.sqlite" else path.name
        shortened.append(f"{label} ({place})" if label in shortened else label)
    return shortened


def _stored_commands(stored: Mapping[str, Any]) -> list[list[str]]:
    """The words of the simulator's command, and of the earlier ones that caveats quote."""
    simulator = stored.get("simulator") or {}
    texts = [simulator.get("command", "")]
    for caveat in stored.get("caveats", []):
        quoted = _QUOTED_COMMANDS.search(caveat)
        if quoted:
            texts += quoted.groups()
    return [json.loads(text) for text in texts if text.startswith("[")]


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
