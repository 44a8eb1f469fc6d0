"""The study file. It alone fixes the terms and their order; it holds no code or expression."""

import re
from collections.abc import Iterable
from datetime import UTC, date, datetime, time
from typing import Annotated, Literal, Self, assert_never

from pydantic import Field, field_validator, model_validator

from protocol.revisions import STUDY_KEYS
from protocol.spelling import NO, YES, Codes, Text, code_key, fold
from protocol.units import DAY, SECONDS
from protocol.wire import Model, Name, unless_given

MOST_TERMS = 200
MOST_SITES = 500
FEWEST_MASKED_SITES = 3
LONGEST_WAIT = 365 * DAY
"""Seconds for which a message is valid, and a round waits when the study sets no deadline."""

Method = Literal["stratified", "unstratified", "odach"]
Detail = Literal["investigator", "contact", "ethics"]
"""The keys that say who stands behind a study. They are the coordinator's word, and no more."""
Positive = Annotated[float, Field(gt=0, le=1e30)]
MinCell = Annotated[int, Field(ge=1, le=1_000_000)]


def _distinct(keys: Iterable[str], what: str) -> None:
    seen = set()
    for key in keys:
        if key in seen or not key:
            raise ValueError(
                f"'{key}' is blank or appears twice among the {what} (letter case and spaces "
                "are ignored). Keep one"
            )
        seen.add(key)


class Covariate(Model):
    type: Literal["number", "flag", "category"]
    unit: Text | None = None
    levels: Codes = ()
    range: tuple[float, float] | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.type == "category" and len(self.levels) < 2:
            raise ValueError("a category needs 'levels', two or more, with the reference first")
        if self.type != "category" and self.levels:
            raise ValueError("only a category has 'levels'. Change the type, or remove them")
        if self.range and (self.type != "number" or self.range[0] >= self.range[1]):
            raise ValueError("'range' is [lowest, highest], and only for a number")
        _distinct(map(code_key, self.levels), "levels")
        return self

    @property
    def categories(self) -> tuple[str, ...]:
        """The groups into which it sorts patients, the reference first. Only then are its terms 0
        or 1, and their sums counts. Every type must say which it is."""
        match self.type:
            case "flag":
                return "no", "yes"
            case "category":
                return self.levels
            case "number":
                return ()
            case _:
                assert_never(self.type)

    def terms(self, name: str) -> list[str]:
        """The names of its columns in the design matrix."""
        return [f"{name}[{level}]" for level in self.levels[1:]] or [name]


class Outcome(Model):
    time: Text
    event: Text
    event_value: Codes = ()
    censored_value: Codes = ()
    competing_value: Codes = unless_given(())

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if bool(self.event_value) != bool(self.censored_value):
            raise ValueError("give both 'event_value' and 'censored_value', or neither")
        codes = (self.event_value or YES) + (self.censored_value or NO) + self.competing_value
        _distinct(map(code_key, codes), "outcome's values")
        return self


class Study(Model):
    name: Text
    purpose: Annotated[str, Field(min_length=1, max_length=4000)]
    method: Method = "stratified"
    time_unit: Text
    horizon: Positive | None = None
    outcome: Outcome
    covariates: dict[Text, Covariate]
    min_cell: MinCell | None = None
    masked: bool = False
    sites: Annotated[tuple[Name, ...], Field(max_length=MOST_SITES)] = ()
    min_sites: Annotated[int, Field(ge=1, le=MOST_SITES)] | None = None
    deadline: Text | None = None
    holdout: Annotated[float, Field(gt=0, lt=1)] | None = None
    auc_times: Annotated[tuple[Positive, ...], Field(max_length=12)] = ()
    with_cox: bool = False
    blur: bool = unless_given(True)
    investigator: Text | None = unless_given(None)
    contact: Text | None = unless_given(None)
    ethics: Text | None = unless_given(None)

    @field_validator("deadline")
    @classmethod
    def _readable(cls, deadline: str | None) -> str | None:
        if deadline is not None:
            seconds_allowed(deadline, 0)
        return deadline

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not 1 <= len(self.terms) <= MOST_TERMS:
            raise ValueError(f"A study needs 1 to {MOST_TERMS} terms under [covariates]")
        _distinct(map(fold, self.columns), "outcome's and covariates' columns")
        _distinct(self.terms, "terms")
        _distinct(self.sites, "sites")
        if self.masked and "odach" in self.methods:
            raise ValueError("The Cox model (odach) cannot be masked. Run it as its own study")
        if self.with_cox and self.method == "odach":
            raise ValueError("'with_cox' adds nothing to the method odach. Remove it")
        if self.masked and (self.min_sites or FEWEST_MASKED_SITES) < FEWEST_MASKED_SITES:
            raise ValueError(f"A masked study needs 'min_sites' of {FEWEST_MASKED_SITES} or more")
        if self.auc_times and self.holdout is None:
            raise ValueError("'auc_times' needs patients to test on. Add holdout = 0.3")
        if list(self.auc_times) != sorted(set(self.auc_times)):
            raise ValueError("List 'auc_times' in rising order, each once")
        if self.auc_times and self.horizon and self.auc_times[-1] >= self.horizon:
            raise ValueError("'auc_times' must lie before the horizon, when some are still at risk")
        return self

    @property
    def terms(self) -> list[str]:
        """The names of the coefficients, in order."""
        return [term for name, spec in self.covariates.items() for term in spec.terms(name)]

    @property
    def columns(self) -> list[str]:
        """Every column that is read from a site's data."""
        return [self.outcome.time, self.outcome.event, *self.covariates]

    @property
    def new_keys(self) -> dict[str, int]:
        """The keys in use that not every member can read, with the revision that added each."""
        keys = [*self.model_dump(), *self.outcome.model_dump()]
        return {key: STUDY_KEYS[key] for key in keys if key in STUDY_KEYS}

    @property
    def methods(self) -> tuple[Method, ...]:
        """Every method that the study runs, in order."""
        return (self.method, "odach") if self.with_cox else (self.method,)

    def slices(self) -> dict[str, slice]:
        """The columns of the design matrix that each covariate fills."""
        found, start = {}, 0
        for name, spec in self.covariates.items():
            found[name] = slice(start, start + len(spec.terms(name)))
            start = found[name].stop
        return found


def seconds_allowed(deadline: str | None, opened: float) -> float:
    """How long each round waits. A date ends round 1; later rounds get as long as it had.

    Raises `ValueError` if the deadline is neither a span nor a date.
    """
    if deadline is None:
        return LONGEST_WAIT
    span = re.fullmatch(rf"(\d{{1,9}}) ?({'|'.join(SECONDS)})s?", fold(deadline))
    if span:
        return int(span[1]) * SECONDS[span[2]]
    try:
        if len(deadline) <= 10:
            return (
                datetime.combine(date.fromisoformat(deadline), time(23, 59, 59), UTC).timestamp()
                - opened
            )
        moment = datetime.fromisoformat(deadline)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() - opened
    except (ValueError, OverflowError):
        raise ValueError('give a span such as "14 days" or a date such as 2027-03-01') from None
