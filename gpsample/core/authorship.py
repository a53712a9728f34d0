"""Telling a page, a model or an export that gpsample wrote from a file of the user's own.

A binary file names its maker. Source code and pages can be edited, so they end in a seal: a comment
with the digest of all that comes before it.
"""

import hashlib
import io
import re
import zipfile
from pathlib import Path

# The form of a comment in Python, C and HTML, by how we begin such a file.
_COMMENTS = {b'"""': b"# %s\n", b"/*": b"/* %s */\n", b"<!doctype html>": b"<!-- %s -->\n"}
_SEAL = b"gpsample replaces this file unasked only while it has the digest "
# Up to 0.3.0, which calls itself 0.2.0, there was no seal.
_UNSEALED = re.compile(
    rb'\A("""|/\*\n \* )A surrogate model, written by gpsample 0\.2\.0 on '
    rb"|<footer>Written by gpsample 0\.[12]\.0\.</footer>"
)
_ONNX = re.compile(rb"\x08.\x12\x08gpsample", re.DOTALL)  # the fields ir_version and producer_name
# By the name of a member of a zip archive, the bytes in it that show an FMU or a model to be ours.
_ARCHIVE_MARKS = {
    "modelDescription.xml": b'generationTool="gpsample',
    "header.npy": '"kind": "gpsample model"'.encode("utf-32-le"),
}


def sealed(content: bytes) -> bytes:
    """Return `content`, with a seal added if it is an export's source code or a page."""
    comment = next((form for start, form in _COMMENTS.items() if content.startswith(start)), None)
    if comment is None or b"ritten by gpsample" not in content:
        return content
    body = content.rstrip(b"\n") + b"\n"
    checksum = hashlib.sha256(body).hexdigest()[:16]
    return body + comment % (_SEAL + checksum.encode())


def is_signed(path: Path) -> bool:
    """Return whether gpsample wrote the file, and nobody edited it. An empty file counts too."""
    try:
        content = path.read_bytes()
        if zipfile.is_zipfile(io.BytesIO(content)):
            return _is_our_archive(zipfile.ZipFile(io.BytesIO(content)))
    except (OSError, zipfile.BadZipFile):
        return False
    if not content or _ONNX.match(content):
        return True
    text = content.replace(b"\r\n", b"\n")  # as version control may have changed them
    if _SEAL in text:
        body = text.rstrip(b"\n").rpartition(b"\n")[0]
        return sealed(body) == text
    return _UNSEALED.search(text) is not None


def _is_our_archive(archive: zipfile.ZipFile) -> bool:
    names = archive.namelist()
    marks = _ARCHIVE_MARKS.items()
    return any(name in names and mark in archive.read(name) for name, mark in marks)
