"""A table read against a study. The study fixes the terms and their order, never the file."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import assert_never

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hazards.arrays import Flags, Floats, block_rows
from protocol.basics.diagnostics import diagnostics
from protocol.basics.errors import InputError
from protocol.coding import fails, matrix, transformed
from protocol.design import Covariate
from protocol.spelling import NO, YES, code_key, fold
from protocol.study import Study
from protocol.units import seconds_per
from site_agent.data.choices import ABSENT, UNKNOWN, places_of, read_choices, spellings
from site_agent.data.dates import seconds_between
from site_agent.data.formats import from_frame, read_table
from site_agent.data.numbers import NumberReader, is_native, marks_shown, suspected_codes
from site_agent.data.table import Column, Wanted, in_parallel
from site_agent.settings import DataSettings

Source = Path | tuple[str, pd.DataFrame]
"""A file, or a DataFrame with the name to call it by."""


def _is_number(study: Study, name: str) -> bool:
    if name in study.covariates:
        return study.covariates[name].type == "number"
    criterion = study.criterion(name)
    return name in (study.outcome.time, study.outcome.entry) or bool(
        criterion and not criterion.among
    )


class StudyTable:
    """A site's table, seen through its settings, with columns by the study's names."""

    def __init__(
        self, source: Source, study: Study, settings: DataSettings, *, outcome: bool
    ) -> None:
        self._study, self._settings = study, settings
        settings.check_spelling(study.columns)
        dates = settings.follow_up if outcome else None
        timed = [study.outcome.time] if outcome and not dates else []
        needed = [*timed, *study.columns[1:]] if outcome else list(study.covariates)
        numbers = [name for name in needed if _is_number(study, name)]
        columns = [*map(self._own_name, needed), *((dates.start, dates.end) if dates else ())]
        if len(set(map(fold, columns))) < len(columns):
            raise InputError(
                "The data settings map two of the study's columns to one. Correct them."
            )
        if settings.id and fold(settings.id) in map(fold, columns):
            raise InputError(
                f"The study asks for '{settings.id}', which is this site's id column. Ids are "
                "never summarised; have it taken out of the study, or reject the request."
            )
        wanted = Wanted(columns, list(map(self._own_name, numbers)), settings)
        self.table = read_table(source, wanted) if isinstance(source, Path) else from_frame(*source)
        for name in columns:
            self.table.column(name)
        if self.table.frame.empty:
            raise InputError(f"{self.table.source}: there are no rows. Export it again.")
        shown = {self.table.decimal} if self.table.decimal else set()
        for column in map(self._column, numbers):
            if not is_native(column.values):
                shown |= marks_shown(column.distinct()[1])
        self._numbers = NumberReader(
            settings.decimal, shown, dot_is_decimal=self.table.dot_is_decimal
        )

    def _own_name(self, name: str) -> str:
        return self._settings.column(name).name or name

    def _column(self, name: str) -> Column:
        return self.table.column(self._own_name(name))

    def _missing(self, name: str) -> Sequence[str] | None:
        own = self._settings.column(name).missing
        return self._settings.missing if own is None else own

    def _number(self, name: str, limits: tuple[float, float] | None) -> Floats:
        column, codes = self._column(name), self._missing(name)
        values = self._numbers.read(column, codes or ())
        if limits:
            column.refuse(
                (values < limits[0]) | (values > limits[1]),
                f"outside the study's range of {limits[0]:g} to {limits[1]:g}",
                "Correct it, or list the code under 'missing' in the data settings.",
            )
        elif self._settings.column(name).missing is None:
            column.refuse(
                suspected_codes(values),
                "looks like a code for a missing value",
                "List it under this column's 'missing' in the data settings. If it is a real "
                "value, set missing = [] there, or give the covariate a range in the study.",
            )
        return values

    def _choice(
        self, name: str, choices: dict[str, Sequence[str]], problem: str, remedy: str = ""
    ) -> NDArray[np.int16]:
        accepted = spellings(name, choices, self._settings.column(name).codes)
        remedy += "Correct it, or map it under 'codes' or 'missing' in the data settings."
        return read_choices(
            self._column(name), accepted, self._missing(name) or (), problem, remedy
        )

    def time(self) -> Floats:
        study, settings = self._study, self._settings
        if dates := settings.follow_up:
            columns = [self.table.column(dates.start), self.table.column(dates.end)]
            missing = self._missing(study.outcome.time) or ()
            return self._in_study_unit(seconds_between(columns, settings.date_order, missing), 1)
        return self._duration(study.outcome.time)

    def entry(self) -> Floats | None:
        """In the same unit as the follow-up."""
        name = self._study.outcome.entry
        return self._duration(name) if name else None

    def check_entry(self, entry: Floats, time: Floats) -> None:
        self._column(self._study.outcome.entry or "").refuse(
            entry > time,
            "the entry is after the end of follow-up",
            "Measure both from the same start, and in the same unit.",
        )

    def _duration(self, name: str) -> Floats:
        column, settings = self._column(name), self._settings
        if column.values.dtype.kind == "m":
            time = self._in_study_unit(column.values.dt.total_seconds().to_numpy(), 1)
        else:
            time = self._number(name, None)
            if settings.time_unit:
                time = self._in_study_unit(time, seconds_per(settings.time_unit) or 1)
        column.refuse(time < 0, "a negative time", "Correct it, or blank it if it is not known.")
        return time + 0.0

    def _in_study_unit(self, time: Floats, seconds: int) -> Floats:
        if (unit := seconds_per(self._study.time_unit)) is None:
            raise InputError(
                f"Times cannot be converted to the study's unit, '{self._study.time_unit}'. Give "
                "the follow-up in that unit, with no 'time_unit' or 'follow_up' in the settings."
            )
        converted = time * seconds / unit
        # Rounding in the file must not move a patient past the horizon, or out of a tie.
        whole = np.rint(converted)
        return np.where(np.abs(converted - whole) <= 1e-12 * whole, whole, converted)

    def event(self) -> NDArray[np.int16]:
        """0 for censored, 1 for the event, 2 for a competing one, or ABSENT."""
        outcome = self._study.outcome
        choices: dict[str, Sequence[str]] = {
            "censored": outcome.censored_value or NO,
            "event": outcome.event_value or YES,
        }
        if outcome.competing_value:
            choices["competing"] = outcome.competing_value
        if outcome.event_value or outcome.competing_value:
            usual = outcome.event_value + outcome.censored_value or ("1", "0")
            listed = ", ".join(usual + outcome.competing_value)
            return self._choice(outcome.event, choices, f"not among the study's codes ({listed})")
        return self._choice(
            outcome.event,
            choices,
            "not 0/1, no/yes or false/true",
            "For another coding, such as 1/2, give event_value and censored_value under [outcome] "
            "in the study. ",
        )

    def _values(self, name: str, spec: Covariate) -> Floats | NDArray[np.int16]:
        """A number, with NaN where it is missing; or each row's place, or ABSENT."""
        match spec.type:
            case "number":
                values = self._number(name, spec.range)
                self._column(name).refuse(
                    ~np.isnan(values) & ~np.isfinite(transformed(spec, values)),
                    f"too low for the study's {spec.transform} transform",
                    "Correct it, or list the code under 'missing' in the data settings. If it is "
                    "right, the study needs another transform, or [eligibility] that leaves it "
                    "out.",
                )
                return values
            case "flag":
                return self._choice(name, {"no": NO, "yes": YES}, "not 0/1, no/yes or false/true")
            case "category":
                problem = f"not among the study's levels ({', '.join(spec.levels)})"
                hint = "" if "".join(spec.levels).isascii() else "Check the file's 'encoding'. "
                hint += "If the study has a typo, say so with `disah site tell`. "
                choices: dict[str, Sequence[str]] = {level: [level] for level in spec.levels}
                return self._choice(name, choices, problem, hint)
            case _:
                assert_never(spec.type)

    def design(self) -> tuple[Floats, Floats | None, Flags]:
        """The design matrix of all rows; their values, unless it is plain; and which are complete.

        It is filled block by block, so that no second matrix of its size is ever held.
        """
        design, rows = self._study.design, len(self.table.frame)
        read = {name: self._values(name, spec) for name, spec in design.covariates.items()}
        complete = np.ones(rows, dtype=bool)
        for own in read.values():
            complete &= ~np.isnan(own) if own.dtype.kind == "f" else own != ABSENT
        x = np.empty((rows, len(design.terms)))
        step = 4 * block_rows(x.shape[1])

        def fill(start: int) -> None:
            block = {name: own[start : start + step].astype(float) for name, own in read.items()}
            x[start : start + step] = matrix(design, block)

        list(in_parallel(fill, range(0, rows, step)))
        values = None if design.is_plain else np.column_stack(list(read.values())).astype(float)
        return x, values, complete

    def eligibility(self) -> tuple[Flags, Flags]:
        """The rows that fail a criterion, and those that lack a value for one."""
        failing, unknown = np.zeros((2, len(self.table.frame)), dtype=bool)
        for name, criterion in self._study.eligibility.items():
            if criterion.among:
                places = self._among(name, criterion.among)
                failing, unknown = failing | (places == UNKNOWN), unknown | (places == ABSENT)
            else:
                values = self._number(name, None)
                failing, unknown = failing | fails(criterion, values), unknown | np.isnan(values)
        return failing, unknown

    def _among(self, name: str, listed: Sequence[str]) -> NDArray[np.int16]:
        """UNKNOWN for any value that is not listed. Yes and no have their usual spellings."""
        keys, codes = set(map(code_key, listed)), self._settings.column(name).codes
        column, missing = self._column(name), self._missing(name) or ()
        choices: dict[str, Sequence[str]] = {value: [value] for value in listed}
        if keys <= set(YES) or keys <= set(NO):
            both: dict[str, Sequence[str]] = {"no": NO, "yes": YES}
            if set(map(code_key, codes)) <= both.keys():
                places = places_of(column, spellings(name, both, codes), missing)
                if not np.any(places == UNKNOWN):
                    return np.where(places == (keys <= set(NO)), UNKNOWN, places).astype(np.int16)
        # The site's codes for levels that this study leaves out are no mistake.
        own = {level: written for level, written in codes.items() if code_key(level) in keys}
        places = places_of(column, spellings(name, choices, own), missing)
        if absent := [value for place, value in enumerate(listed) if not np.any(places == place)]:
            if len(absent) == len(listed):
                raise InputError(
                    f"{self.table.source}: no row has {' or '.join(listed)} in the column "
                    f"'{column.name}', so nobody is eligible. If this site writes them in another "
                    "way, map them under 'codes' in the data settings."
                )
            diagnostics.warning("no row has these eligible values", column=name, values=absent)
        return places

    def keep(self, rows: Flags) -> None:
        """Read only these from now on: what is wrong in the others does not matter."""
        self.table = replace(self.table, frame=self.table.frame[rows])
