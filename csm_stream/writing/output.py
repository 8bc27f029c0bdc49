"""Where results go: standard output, or a file that appears whole or not at all."""

from __future__ import annotations

import errno
import os
import stat
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO

from csm_stream.settings import SettingError


def check_targets(source: str, targets: dict[str, str | None]) -> None:
    """Refuse, before any work is done, a target that is the input or another target, or that cannot be written."""
    taken = {"the input": "/dev/stdin" if source == "-" else source}
    for flag, path in targets.items():
        if path is None or path in ("-", "/dev/stdout"):
            continue
        for what, other in taken.items():
            if _same_file(path, other):
                raise SettingError(f"{flag} {path} would overwrite {what}")
        if flag == "--report" and path.lower().endswith((".pdf", ".png", ".svg", ".csv", ".xlsx", ".docx")):
            raise SettingError(f"{flag} {path}: the report is a page of HTML; end its name in .html")
        if os.path.isdir(path):
            raise SettingError(f"{flag} {path} is a folder")
        if not os.path.isdir(os.path.dirname(os.path.realpath(path))):
            raise SettingError(f"{flag} {path}: its folder does not exist")
        taken[f"the file of {flag}"] = path


def _same_file(a: str, b: str) -> bool:
    try:
        return os.path.samefile(a, b) and os.path.isfile(a)
    except OSError:
        return os.path.realpath(a) == os.path.realpath(b)


@contextmanager
def writing(path: str | None) -> Iterator[IO[bytes]]:
    """Standard output for None or `-`. A file takes its name, and replaces an older one, only if all goes well."""
    if path is None or path in ("-", "/dev/stdout"):
        sys.stdout.flush()
        yield sys.stdout.buffer
        return
    if os.path.exists(path) and not os.path.isfile(path):  # A device or a named pipe cannot be replaced.
        with open(path, "wb") as device:
            yield device
        return
    target = os.path.realpath(path)
    if os.path.exists(target) and not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), path)
    try:
        handle, draft = tempfile.mkstemp(".part", f".{os.path.basename(target)[:100]}.", os.path.dirname(target))
    except OSError as error:
        raise OSError(error.errno, error.strerror, path) from None
    try:
        with os.fdopen(handle, "wb") as file:
            yield file
            file.flush()
            os.fsync(handle)
        os.chmod(draft, _mode(target))
        os.replace(draft, target)
    finally:
        with suppress(FileNotFoundError):
            os.unlink(draft)


def _mode(path: str) -> int:
    """The permissions that the file has, or would get from an ordinary `open`."""
    try:
        return stat.S_IMODE(os.stat(path).st_mode)
    except FileNotFoundError:
        mask = os.umask(0o077)
        os.umask(mask)
        return 0o666 & ~mask


def spreadsheet_text(text: str) -> str:
    """Text for a CSV cell, which a spreadsheet will not take for a formula."""
    if text.lstrip().startswith(("=", "+", "-", "@", "\uff1d", "\uff0b", "\uff0d", "\uff20")) or text[:1] in (
        "\t",
        "\r",
    ):
        text = "'" + text
    # Semicolons and tabs are quoted too, because they part cells in some spreadsheets.
    return '"' + text.replace('"', '""') + '"' if any(mark in text for mark in ',;"\t\r\n') else text
