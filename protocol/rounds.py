"""What is asked and answered in each round, and which rounds make each method.

A method is a row of `METHODS`. Neither the transports nor the log know any of these names.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from protocol.errors import Rejected
from protocol.identity import Signed
from protocol.messages import FromCoordinator
from protocol.results import ModelName, Validation
from protocol.study import MOST_SITES, Method, MinCell, Study
from protocol.wire import Array, Bytes, Count, Model

LARGEST_GRID = 2_000_000

Shapes = Mapping[str, str]


class Figures(Model):
    """Numbers whose shapes depend on the study: "p" is its terms, "g" the grid's length."""

    shapes: ClassVar[Shapes] = {}

    def check(self, terms: int, grid: int | None = None) -> None:
        sizes = {"p": terms} if grid is None else {"p": terms, "g": grid}
        for name, axes in self.shapes.items():
            if (array := getattr(self, name)) is None:
                continue
            if array.ndim != len(axes) or not array.size:
                raise Rejected("wrong-shape")
            if array.shape != tuple(map(sizes.setdefault, axes, array.shape)):
                raise Rejected("wrong-shape")
            if axes == "pp" and (np.any(array != array.T) or np.any(np.diag(array) < 0)):
                raise Rejected("wrong-shape")
        if sizes.get("g", 0) > LARGEST_GRID or not self.plausible():
            raise Rejected("wrong-shape")

    def plausible(self) -> bool:
        return True


def _ascending(times: Array) -> bool:
    return bool(times[0] >= 0 and np.all(np.diff(times) > 0))


class Nothing(Figures):
    kind: Literal["nothing"] = "nothing"


class Counted(Figures):
    """A count is None where it, or its complement, is small."""

    patients: Count
    events: Count | None
    dropped: Count | None

    def plausible(self) -> bool:
        return (self.events or 0) <= self.patients


class SiteSums(Counted):
    kind: Literal["sums"] = "sums"
    a: Array
    d: Array
    b: Array
    shapes: ClassVar[Shapes] = {"a": "pp", "d": "p", "b": "pp"}


class Times(Figures):
    kind: Literal["times"] = "times"
    times: Array
    shapes: ClassVar[Shapes] = {"times": "g"}

    def plausible(self) -> bool:
        return _ascending(self.times)


class Means(Figures):
    kind: Literal["means"] = "means"
    times: Array
    means: Array
    shapes: ClassVar[Shapes] = {"times": "g", "means": "gp"}

    def plausible(self) -> bool:
        return _ascending(self.times)


class RiskSets(Figures):
    kind: Literal["risk-sets"] = "risk-sets"
    counts: Array
    sums: Array
    shapes: ClassVar[Shapes] = {"counts": "g", "sums": "gp"}

    def plausible(self) -> bool:
        exits = -np.diff(self.counts, append=0)
        return bool(np.all(exits >= 0) and np.all(exits % 1 == 0) and self.counts[0] <= 1e12)


class CoxFit(Counted):
    """A site's own Cox fit, or the lead site's surrogate fit. None where there is no maximum."""

    kind: Literal["cox-fit"] = "cox-fit"
    estimate: Array | None
    covariance: Array | None
    shapes: ClassVar[Shapes] = {"estimate": "p", "covariance": "pp"}

    def plausible(self) -> bool:
        if self.estimate is None or self.covariance is None:
            return self.estimate is self.covariance and super().plausible()
        return bool(np.all(np.diag(self.covariance) > 1e-120)) and super().plausible()


class CoxStart(Figures):
    kind: Literal["cox-start"] = "cox-start"
    start: Array
    shapes: ClassVar[Shapes] = {"start": "p"}


class CoxSlope(Figures):
    """The gradient and the negative Hessian of the log partial likelihood at the start."""

    kind: Literal["cox-slope"] = "cox-slope"
    gradient: Array
    information: Array
    shapes: ClassVar[Shapes] = {"gradient": "p", "information": "pp"}


class CoxTotals(Figures):
    kind: Literal["cox-totals"] = "cox-totals"
    patients: Count
    start: Array
    gradient: Array
    information: Array
    shapes: ClassVar[Shapes] = {"start": "p", "gradient": "p", "information": "pp"}


class Models(Figures):
    kind: Literal["models"] = "models"
    names: Annotated[tuple[ModelName, ...], Field(max_length=3)]
    estimates: Array
    shapes: ClassVar[Shapes] = {"estimates": "gp"}

    def plausible(self) -> bool:
        distinct = set(self.names) - {"local"}
        return len(distinct) == len(self.names) == len(self.estimates)


class Scores(Figures):
    kind: Literal["scores"] = "scores"
    validation: Validation


class Masked(Figures):
    kind: Literal["masked"] = "masked"
    data: Bytes


class Packed(Figures):
    """Masked risk sets, with the whole numbers apart and narrower; see `protocol.packing`."""

    kind: Literal["packed"] = "packed"
    whole: Bytes
    data: Bytes


Question = Nothing | Times | Means | CoxStart | CoxTotals | Models
Values = Nothing | SiteSums | Times | RiskSets | CoxFit | CoxSlope | Scores | Masked | Packed


class Request(FromCoordinator):
    question: Annotated[Question, Field(discriminator="kind")]
    joins: Annotated[tuple[Signed, ...], Field(max_length=MOST_SITES)] = ()
    """In a masked round: how every site joined, in the charter's order."""


class Answer(Model):
    min_cell: MinCell
    values: Annotated[Values, Field(discriminator="kind")]
    join: Signed | None = None
    """In round 1 of a masked study."""


def grid_length(question: Question) -> int | None:
    return len(question.times) if isinstance(question, Times | Means) else None


@dataclass(frozen=True)
class Round:
    name: str
    question: type[Question]
    answer: type[Values]
    asks: str
    """What the coordinator's request discloses, in plain words."""
    gives: str
    """What a site's answer discloses, in plain words."""
    maskable: bool = False
    lead_only: bool = False
    absence: Literal["go-on", "reopen", "ignore"] = "reopen"
    """What follows if a site fails to answer. Once anything pooled over all sites has shaped a
    question, answers from fewer sites would give a mixed result, so the study opens again."""


_STUDY = "the study's definition, with no data"
_SUMS = "patient and event counts, and sums over the whole cohort (A, D and B)"

JOIN = Round(
    "join", Nothing, Nothing, _STUDY, "a one-time public key, and which categories it can cover"
)
SUMS = Round("sums", Nothing, SiteSums, _STUDY, _SUMS, maskable=True, absence="go-on")
TIMES = Round(
    "times", Nothing, Times, _STUDY, "the follow-up time of each cell of patients", absence="go-on"
)
RISK_SETS = Round(
    "risk-sets",
    Times,
    RiskSets,
    "all sites' cell times, merged",
    "the number still at risk at each time, and the sums of their covariates",
    maskable=True,
    absence="go-on",
)
POOLED_SUMS = Round(
    "pooled-sums", Means, SiteSums, "covariate means at each time, over all sites", _SUMS, True
)
COX_FIT = Round(
    "cox-fit", Nothing, CoxFit, _STUDY, "patient and event counts, and the site's own Cox fit"
)
COX_SLOPE = Round(
    "cox-slope",
    CoxStart,
    CoxSlope,
    "the weighted mean of the sites' Cox fits",
    "the gradient and Hessian of the Cox likelihood at one value, over the whole cohort",
)
COX_SURROGATE = Round(
    "cox-surrogate",
    CoxTotals,
    CoxFit,
    "the gradient, Hessian and patient count, totalled over all sites",
    "the joint Cox fit (from the lead site only)",
    lead_only=True,
)
VALIDATION = Round(
    "validation",
    Models,
    Scores,
    "the fitted coefficients",
    "rounded C-index and AUC values, with intervals, from the held-out patients",
    absence="ignore",
)

METHODS: Mapping[Method, tuple[Round, ...]] = {
    "stratified": (SUMS,),
    "unstratified": (TIMES, RISK_SETS, POOLED_SUMS),
    "odach": (COX_FIT, COX_SLOPE, COX_SURROGATE),
}


def plan(study: Study) -> tuple[Round, ...]:
    """A study's rounds; round n is item n - 1."""
    rounds = METHODS[study.method]
    if study.masked and rounds[0].maskable:
        rounds = (JOIN, *rounds)
    if study.with_cox:
        rounds += METHODS["odach"]
    return (*rounds, VALIDATION) if study.holdout else rounds


def round_of(study: Study, number: int) -> Round:
    rounds = plan(study)
    if not 1 <= number <= len(rounds):
        raise Rejected("unexpected")
    return rounds[number - 1]


def is_masked(study: Study, step: Round) -> bool:
    return study.masked and step.maskable
