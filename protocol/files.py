"""Reading the small files that people edit, and writing files so that a crash loses nothing."""

import codecs
import difflib
import json
import os
import re
import secrets
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from protocol.errors import InputError
from protocol.wire import M

LARGEST_SETTINGS_FILE = 1 << 20

BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def marked_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark, or the zero bytes of unmarked UTF-16, give away."""
    for mark, encoding in BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:200]
    for start, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[start::2].count(0) > len(head) // 4 and 0 not in head[1 - start :: 2]:
            return encoding
    return None


def unreadable(path: Path, error: OSError) -> InputError:
    return InputError(f"{path}: cannot be read ({error.strerror}). Check the path and its rights.")


def read_text(path: Path, limit: int = LARGEST_SETTINGS_FILE) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise unreadable(path, error) from None
    if len(data) > limit:
        raise InputError(f"{path}: larger than {limit >> 20} MiB. Check that it is the right file.")
    try:
        text = data.decode(marked_encoding(data) or "utf-8")
    except UnicodeDecodeError:
        raise InputError(f"{path}: not UTF-8 text. Save it again as UTF-8.") from None
    return re.sub(r"\r\n?", "\n", text)


def read_toml(path: Path, model: type[M]) -> M:
    try:
        content = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path}: not valid TOML: {error}. Write each setting once, as key = value, with text "
            "in straight quotes (single quotes around a Windows path)."
        ) from None
    except RecursionError:
        raise InputError(f"{path}: nested too deeply. Check that it is the right file.") from None
    return from_mapping(content, model, str(path))


def from_mapping(content: Mapping[str, Any], model: type[M], source: str) -> M:
    """Validate settings as if read from a file, listing every fault."""
    try:
        return model.model_validate_json(json.dumps(content, default=str))
    except ValidationError as error:
        schema = model.model_json_schema()
        tables = [schema, *schema.get("$defs", {}).values()]
        keys = {key for table in tables for key in table.get("properties", {})}
        faults = dict.fromkeys(_explain(fault, keys) for fault in error.errors()[:10])
        raise InputError(f"{source}: " + " ".join(faults)) from None
    except (RecursionError, TypeError, ValueError):
        raise InputError(f"{source}: nested too deeply, or not plain settings.") from None


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence naming the closest choice, or nothing."""
    folded = {choice.casefold(): choice for choice in choices}
    close = difflib.get_close_matches(word.casefold(), folded, n=1, cutoff=0.7)
    return f" Did you mean '{folded[close[0]]}'?" if close else ""


def _explain(fault: ErrorDetails, keys: set[str]) -> str:
    path = [str(part) for part in fault["loc"] if part != "[key]"]
    place = ".".join(path)
    if fault["type"] == "extra_forbidden":
        if path[-1] in keys:
            return f"'{path[-1]}' does not belong at '{place}'. Move it above or into its [table]."
        return f"Unknown key '{place}'.{suggestion(path[-1], keys) or ' Remove it.'}"
    if fault["type"] == "missing":
        return f"'{place}' is missing. Add it."
    if fault["type"] == "string_pattern_mismatch":
        return f"'{place}' must be a name of up to 48 lower-case letters, digits and hyphens."
    message = fault["msg"].removeprefix("Value error, ").replace("Input should", "should")
    message = message.replace("an object", "a table").replace("a valid array", "a list in [ ]")
    return f"'{place}': {message}." if place else f"{message}."


def private_folder(path: Path) -> None:
    path.mkdir(mode=0o700, parents=True, exist_ok=True)


@contextmanager
def replacing(path: Path, *, private: bool = False) -> Iterator[BinaryIO]:
    """Write a file that appears whole or not at all, and is on disk once the block ends."""
    partial = path.with_name(f".{secrets.token_hex(8)}.partial")
    flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0)
    try:
        descriptor = os.open(partial, flags, 0o600 if private else 0o666)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    try:
        with os.fdopen(descriptor, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    with suppress(OSError):  # Windows cannot open a folder, and needs no such flush.
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def write_file(path: Path, content: bytes | str, *, private: bool = False) -> None:
    with replacing(path, private=private) as file:
        file.write(content.encode() if isinstance(content, str) else content)
