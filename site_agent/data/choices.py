"""Columns with a fixed set of values: categories, flags and the event."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from protocol.basics.errors import InputError
from protocol.basics.toml import suggestion
from protocol.spelling import code_key
from site_agent.data.table import MISSING, Column

ABSENT, UNKNOWN = -1, -2


def spellings(
    column: str, choices: Mapping[str, Sequence[str]], codes: Mapping[str, Sequence[str]]
) -> dict[str, int]:
    """Each accepted spelling's place among the choices. A site's codes replace the usual ones."""
    places = {code_key(choice): place for place, choice in enumerate(choices)}
    accepted = dict(enumerate(choices.values()))
    for choice, own in codes.items():
        if code_key(choice) not in places:
            raise InputError(
                f"The data settings give codes for '{choice}' in the column '{column}', whose "
                f"values are {', '.join(choices)}.{suggestion(choice, choices)} Correct them."
            )
        accepted[places[code_key(choice)]] = own
    found: dict[str, int] = {}
    for place, written in accepted.items():
        for key in map(code_key, written):
            if found.setdefault(key, place) != place:
                raise InputError(
                    f"By the data settings, '{key}' means two things in the column '{column}'. "
                    "Give codes for every one of its values, each code once."
                )
    return found


def read_choices(
    column: Column, accepted: Mapping[str, int], missing: Iterable[str], problem: str, remedy: str
) -> NDArray[np.int16]:
    """Each row's place among the choices, or ABSENT. Any other value is refused."""
    places = places_of(column, accepted, missing)
    column.refuse(places == UNKNOWN, problem, remedy)
    return places


def places_of(
    column: Column, accepted: Mapping[str, int], missing: Iterable[str]
) -> NDArray[np.int16]:
    """Each row's place among the choices, or ABSENT, or UNKNOWN."""
    meaning = dict.fromkeys(MISSING, ABSENT) | dict(accepted)
    for code in map(code_key, missing):
        if code in accepted:
            raise InputError(
                f"By the data settings, '{code}' is both a value and a missing-value code in the "
                f"column '{column.name}'. Give that column its own 'missing' or 'codes'."
            )
        meaning[code] = ABSENT

    def place(cell: object) -> int:
        key = code_key(cell)
        # "1,0" is how a spreadsheet with decimal commas may write the code 1.
        whole, comma, zeros = key.partition(",")
        if key not in meaning and comma and zeros in ("0", "00"):
            key = code_key(whole)
        return meaning.get(key, UNKNOWN)

    def place_by_label(cell: object) -> int:
        """Statistical packages store codes with labels. A label that can be read says more."""
        label, by_code = column.value_labels.get(cell, cell), place(cell)
        by_label = place(label)
        no_word = by_label == UNKNOWN or (by_label == ABSENT and code_key(label) == "none")
        return by_code if no_word else by_label

    rows, cells = column.distinct()
    found = map(place_by_label if column.value_labels else place, cells)
    return np.asarray(np.fromiter(found, dtype=np.int16)[rows])
