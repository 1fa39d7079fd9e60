"""Text that comes from people's editors, and text that goes to their terminals."""

import codecs
import os
import re
import sys
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import TextIO

from .errors import InputError

MAX_FILE_BYTES = 1 << 20
_NAMES_SHOWN = 10


def read(path: Path) -> str:
    """Reads a text file. Lines end in a bare newline."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    if len(data) > MAX_FILE_BYTES:
        raise InputError(f"{path} is larger than {MAX_FILE_BYTES >> 20} MiB; is it the right file?")
    return decode(data)


def decode(data: bytes) -> str:
    """Decodes as the node does: by the byte-order mark, and lossily, which is harmless in a comment."""
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = data.decode("utf-16" if is_utf16 else "utf-8", errors="replace")
    # Joined files have marks in the middle, pasted text has zero-width spaces, and old editors add a Ctrl-Z.
    text = text.rstrip("\x1a").replace("\ufeff", "").replace("\u200b", "")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def check_decoded(text: str) -> None:
    """Refuses a name in which `decode` has met bytes that are no text."""
    if "\0" in text:
        raise ValueError("it has NUL bytes, as UTF-16 without a byte-order mark does; save the file as UTF-8")
    if "\ufffd" in text:
        raise ValueError("this is not UTF-8 text; save the file as UTF-8")


def printable(text: str) -> str:
    """Escapes control characters, so that a host's output cannot drive the terminal."""
    return "".join(char if char.isprintable() or char in "\n\t" else ascii(char)[1:-1] for char in text)


def say(message: str) -> None:
    """Reports progress. Standard output is kept for results."""
    try:
        sys.stderr.write(printable(message) + "\n")
        sys.stderr.flush()
    except BrokenPipeError:
        # A reader that has left, as `head` does, must not end a change half-way.
        discard(sys.stderr)


def discard(stream: TextIO) -> None:
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def table(rows: list[list[str]]) -> str:
    widths = [max(len(cell) for cell in column) for column in zip(*rows, strict=True)]
    lines = (
        "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows
    )
    return printable("\n".join(lines))


def natural(name: str) -> tuple[list[str | int], str]:
    """The key that sorts as a person would: h2 before h10, and 10.0.0.2 before 10.0.0.10."""
    parts = re.split(r"([0-9]{1,20})", name)
    return [int(part) if at % 2 else part for at, part in enumerate(parts)], name


def all_of(names: Iterable[str]) -> str:
    return ", ".join(sorted(names, key=natural))


def grouped(remarks: Iterable[tuple[str, str]]) -> list[tuple[str, str]]:
    """Takes names with remarks, and gives each remark once, with all its names. Empty ones are left out."""
    names = defaultdict(list)
    for name, remark in sorted(remarks, key=lambda pair: natural(pair[0])):
        names[remark].append(name)
    return [(all_of(each), remark) for remark, each in names.items() if remark]


def some_of(names: Iterable[str]) -> str:
    """The first few, and how many are left out."""
    listed = sorted(names, key=natural)
    rest = len(listed) - _NAMES_SHOWN
    return ", ".join(listed[:_NAMES_SHOWN]) + (f" and {rest} more" if rest > 0 else "")
