"""Keyed hashes of patients, for the `overlap` rule and the hold-out split.

An id, or a whole row where there is none, is reduced to a 64-bit digest, and AES under the site's
key turns that into the pseudonym. The digest only has to tell patients apart; the secrecy is all
in AES. Stored footprints depend on every constant here, so none may change.
"""

from typing import Any

import numpy as np
import pandas as pd
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from numpy.typing import NDArray

from audit.evidence import Tokens
from hazards.arrays import Floats, block_rows
from protocol.labels import fold
from site_agent.reading.numbers import is_native
from site_agent.reading.table import MISSING, Column

_STEP = 1 << 14


def _mix(values: Tokens) -> Tokens:
    """Spread each bit over the word, in place. Zero stays zero."""
    values ^= values >> np.uint64(32)
    values *= np.uint64(0xD6E8FEB86659FD93)
    values ^= values >> np.uint64(32)
    return values


def _of_text(texts: "list[str] | NDArray[Any]") -> Tokens:
    return np.asarray(pd.util.hash_array(np.asarray(texts, dtype=object), categorize=False))


def _of_numbers(values: Floats) -> Tokens:
    """Zero for NaN. The last 12 bits are rounded away, as formats differ in them."""
    bits = ((values + 0.0).view(np.uint64) + np.uint64(0x1800)) >> np.uint64(12)
    bits[np.isnan(values)] = 0
    return bits


def _of_cells(cells: "pd.Series") -> Tokens:
    """The same for a value whether it was read as a number or as text."""
    places, distinct = pd.factorize(cells.astype(str) if cells.dtype == object else cells)
    texts = pd.Series(distinct).astype(str).str.strip().str.lower()
    numbers = pd.to_numeric(texts.str.replace(",", "."), errors="coerce")
    values = numbers.to_numpy(dtype=np.float64, na_value=np.nan)
    bits = np.where(np.isnan(values), _of_text(texts.to_numpy(dtype=object)), _of_numbers(values))
    bits[texts.isin(MISSING).to_numpy()] = 0
    return np.asarray(np.append(bits, np.uint64(0))[places])


def row_digests(frame: pd.DataFrame) -> Tokens:
    """Of every named column, in any order, so that they do not depend on the study."""
    digests = np.zeros(len(frame), dtype=np.uint64)
    for place, name in enumerate(map(fold, map(str, frame.columns))):
        if not name:  # Row numbers, as R and pandas write them.
            continue
        cells, factor = frame.iloc[:, place], _of_text([name])[0] | np.uint64(1)
        native = is_native(cells)
        values = cells.to_numpy(dtype=np.float64, na_value=np.nan) if native else _of_cells(cells)
        for start in range(0, len(frame), _STEP):
            part: Any = values[start : start + _STEP]
            digests[start : start + _STEP] += _mix((_of_numbers(part) if native else part) * factor)
    return digests


def id_digests(column: Column) -> Tokens:
    cells = column.values
    if cells.dtype.kind == "f" or cells.dtype == object:
        whole = [int(c) if isinstance(c, float) and c.is_integer() else c for c in cells.tolist()]
        cells = pd.Series(whole, dtype=object)
    ids = cells.astype(str).str.strip()
    blank = cells.isna().to_numpy() | ids.isin(["", ".", "NA", "NULL"]).to_numpy()
    column.refuse(blank, "the id is missing", "Fill it in, or remove the row.")
    digests = _of_text(ids.to_numpy(dtype=object))
    if pd.Series(digests).duplicated().any():
        column.refuse(
            ids.duplicated().to_numpy(), "an earlier row has the same id", "Keep one row a patient."
        )
    return digests


def content_digests(x: Floats) -> Tokens:
    """Of each row of the design matrix."""
    factors = _mix(_mix(np.arange(1, x.shape[1] + 1, dtype=np.uint64))) | np.uint64(1)
    step = block_rows(x.shape[1])
    blocks = ((x[start : start + step] + 0.0).view(np.uint64) for start in range(0, len(x), step))
    return _mix(np.concatenate([_mix(block) @ factors for block in blocks]))


def keyed(digests: Tokens, key: bytes) -> Tokens:
    """Identical rows are numbered, so that each patient has a pseudonym of their own."""
    blocks = np.zeros((len(digests), 2), dtype="<u8")
    blocks[:, 0] = digests
    if (series := pd.Series(digests)).duplicated().any():
        blocks[:, 1] = series.groupby(digests, sort=False).cumcount()
    # ECB is meant: AES is applied to distinct blocks as a keyed function, and half is thrown away.
    encrypted = Cipher(algorithms.AES(key), modes.ECB()).encryptor().update(blocks.tobytes())
    return np.frombuffer(encrypted, dtype="<u8")[::2].astype(np.uint64)
