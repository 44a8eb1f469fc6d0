"""A cohort as the ledger compares it: the same whatever a study calls or how it codes things."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from audit.gate.evidence import Evidence, Tokens
from hazards.arrays import Flags, Floats
from hazards.blur import rounded
from hazards.on_demand import OnDemand
from protocol.coding import Values
from protocol.design import Covariate, Design
from protocol.spelling import NO, YES, code_key, fold
from protocol.study import Study
from protocol.units import DAY, seconds_per
from protocol.wire import sha256

Days = NDArray[np.float32]

VALUE_BITS = 40
"""File formats differ in the last bits of a number, which is no change of value."""
_EVENT_TIME = " event time in "  # No folded column's name starts with a space.


@dataclass(frozen=True, repr=False, eq=False)
class Patients:
    """One element for each patient of a release. Times are in days where the unit is known."""

    pseudonym: Tokens
    first_copy: Tokens
    """The pseudonym of the first identical row, in a file with no id. Otherwise their own."""
    time: Days
    """At risk."""
    event: Flags
    cell: Days
    """Empty unless times went in cells."""
    values: Values
    """By column. NaN is unknown, and agrees with anything."""


def days_per_unit(study: Study) -> float:
    """1 if the study's unit is not one that is known."""
    return (seconds_per(study.time_unit) or DAY) / DAY


def level_value(level: str) -> float:
    """The number that stands for a level, so that a column is the same as a flag, as a category of
    0 and 1, and as a number."""
    key = code_key(level)
    if key in NO + YES:
        return float(key in YES)
    try:
        number = float(key)
    except ValueError:
        number = np.nan
    if not np.isfinite(number):
        number = 2.0**60 + 2.0**21 * int(sha256(key.encode())[:9], 16)
    return float(rounded(np.array(number), VALUE_BITS))


def level_values(levels: tuple[str, ...]) -> Floats:
    """Levels that would share a number, such as "n" and "no", are told apart by their spelling."""
    values = [level_value(level) for level in levels]
    pairs = zip(levels, values, strict=True)
    return np.array([v if values.count(v) == 1 else level_value(f"={name}") for name, v in pairs])


def _levels(spec: Covariate) -> Floats:
    """Empty for a number, also if it is cut into bands: another study may cut it elsewhere."""
    return level_values(() if spec.type == "number" else spec.categories)


def kept_values(
    design: Design, values: Values, time: Days, event: Flags, time_column: str
) -> OnDemand:
    """A design's values as the register keeps them, with the times of events. NaN stays so.

    An event that moves to another time is a changed value too: its part of D and B changes.
    """

    def kept(name: str) -> Floats:
        if len(levels := _levels(design.covariates[name])):
            return np.append(levels, np.nan)[np.nan_to_num(values[name], nan=-1).astype(np.int16)]
        return rounded(values[name], VALUE_BITS)

    makers: dict[str, Callable[[], Floats]] = {fold(n): partial(kept, n) for n in design.covariates}
    makers[event_time_key(time_column)] = lambda: np.where(event, time.astype(float), np.nan)
    return OnDemand(makers)


def design_values(design: Design, kept: Values) -> dict[str, Floats]:
    """The reverse of `kept_values`. A level that the design lacks is unknown."""
    values = {}
    for name, spec in design.covariates.items():
        values[name] = own = kept[fold(name)]
        if len(levels := _levels(spec)):
            values[name] = np.full(len(own), np.nan)
            for place, level in enumerate(levels):
                values[name][own == level] = place
    return values


def event_time_key(column: str) -> str:
    """The name under which the register keeps the times of events."""
    return _EVENT_TIME + fold(column)


def patients_of(evidence: Evidence, study: Study) -> Patients:
    """The patients whose figures a study releases."""
    cohort, days = evidence.cohort, days_per_unit(study)
    time = (cohort.time * days).astype(np.float32)
    at_risk = time if cohort.entry is None else (cohort.time_at_risk * days).astype(np.float32)
    cell = np.empty(0) if evidence.cell_time is None else evidence.cell_time
    return Patients(
        pseudonym=cohort.pseudonyms,
        first_copy=cohort.pseudonyms if cohort.first_copy is None else cohort.first_copy,
        time=at_risk,
        event=cohort.event,
        cell=(cell * days).astype(np.float32),
        values=kept_values(
            study.design, cohort.values_of(study.design), time, cohort.event, study.outcome.time
        ),
    )


def as_kept(study: Study, evidence: Evidence) -> Study:
    """The study with its columns under the names that the ledger knows them by.

    In a file a name means one column. With OMOP concepts the coordinator chooses both, so there a
    column goes by its definition.
    """
    if study.omop is None or evidence.cohort.concepts is None:
        return study
    key = {name: study.omop.column(name).key for name in (*study.covariates, *study.eligibility)}
    return study.model_copy(
        update={
            "covariates": {key[name]: spec for name, spec in study.covariates.items()},
            "eligibility": {key[name]: one for name, one in study.eligibility.items()},
            "interactions": tuple((key[a], key[b]) for a, b in study.interactions),
            "strata": tuple(key[name] for name in study.strata),
            "outcome": study.outcome.model_copy(update={"time": "days from entry"}),
        }
    )
