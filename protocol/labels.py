"""When two spellings are the same label. Studies and data files are matched by these rules."""

import math
import re
import unicodedata
from typing import Annotated

from pydantic import BeforeValidator, Field

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))

DAY = 86400
SECONDS = {
    "second": 1,
    "minute": 60,
    "hour": 3600,
    "day": DAY,
    "week": 7 * DAY,
    "month": 2_629_800,  # A twelfth of a year.
    "year": 31_557_600,  # 365.25 days.
}


def fold(text: str) -> str:
    """Ignore letter case, stray spaces and how accents are composed."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_INVISIBLE)
    return " ".join(text.casefold().split())


def label_key(value: object) -> str:
    """Like `fold`, and 1, 1.0 and "01" are one label."""
    text = fold(str(value))
    if text.isascii() and text.isdigit():
        return text.lstrip("0") or "0"
    if _NUMBER.fullmatch(text) and math.isfinite(number := float(text)):
        return str(int(number)) if number.is_integer() else repr(number)
    return text


def seconds_per(unit: str) -> int | None:
    """The length of a time unit, or None for one that is not known."""
    return SECONDS.get(fold(unit).removesuffix("s"))


def _as_label(value: object) -> object:
    if isinstance(value, bool):
        return str(value).lower()
    return str(value) if isinstance(value, int | float) else value


def _as_tuple(value: object) -> tuple[object, ...]:
    return tuple(value) if isinstance(value, list | tuple) else (value,)


Text = Annotated[str, Field(min_length=1, max_length=200)]
Label = Annotated[Text, BeforeValidator(_as_label)]
Labels = Annotated[tuple[Label, ...], BeforeValidator(_as_tuple)]
"""One label, or a list of them."""
