"""Studies that cut or bend the same number in different places.

Bands from 50 and from 50.1 each hold many patients, but their difference may be one. So the terms
of all releases of these patients must together pass `rare_category` and `dominance`, as if they
were one study's. The same goes for OMOP columns that look back 365 days and 366. Crowds do not see
this, as the patients and their times are the same.
"""

import re
from collections.abc import Iterable, Iterator
from itertools import pairwise, product

import numpy as np

from audit.gate.findings import small
from audit.gate.groups import Group, between, groups, of_covariate
from audit.gate.ledger.book import Line
from audit.gate.ledger.columns import Columns
from audit.gate.ledger.patients import design_values
from audit.gate.rules.covariates import LARGEST_LEVERAGE
from hazards.arrays import Floats
from hazards.leverage import largest_leverage
from protocol.coding import matrix
from protocol.design import Design
from protocol.omop import DEFINED
from protocol.spelling import fold
from protocol.study import Study


def categories(columns: Columns, study: Study) -> list[Group]:
    """The study's own; and earlier studies' that it could cut across, by a column that it uses.

    Values that only those need are added to the register.
    """
    register, used = columns.register, set(map(fold, study.columns))
    designs = [study.design]
    for line in (line for column in columns.earlier for line in column.lines):
        if line.design:
            shaped = set() if line.design.is_plain else _shaped(line.design)
            wanted = shaped if shaped & used else set()
            wanted |= set(map(fold, study.eligibility)) & set(line.covariates)
            if wanted and line.design.only(wanted) not in designs:
                designs.append(line.design.only(wanted))
    register.need(fold(name) for design in designs for name in design.covariates)
    found = (
        g for design in designs for g in groups(design, design_values(design, register.values))
    )
    return list({fold(group.name): group for group in found}.values())


def _shaped(design: Design) -> set[str]:
    derived = [name for name, spec in design.covariates.items() if spec.is_derived]
    paired = [name for pair in design.interactions for name in pair]
    return set(map(fold, [*derived, *paired, *design.strata]))


def objections(columns: Columns, line: Line, design: Design) -> Iterator[tuple[int, str]]:
    """The earlier columns whose terms, with the new ones, would set a few patients apart."""
    ours, earlier = columns.present(columns.new), dict[int, list[Design]]()
    for number, column in enumerate(columns.earlier):
        defined = _defined(column.covariates) if _defined(line.covariates) else set()
        shared = [
            one.design.only({*line.covariates, *defined}) for one in column.lines if one.design
        ]
        if column.is_exact and (defined or any(_recoded(design, other) for other in shared)):
            if column.lines[0].footprint == line.footprint and design in shared:
                return  # These very figures have gone before.
            if columns.among(number, ours).any():
                earlier[number] = shared
    if earlier:
        designs = [design, *(other for shared in earlier.values() for other in shared)]
        names = {fold(name) for one in designs for name in one.covariates}
        columns.register.need(names)
        kept = {name: _by_patient(columns, name) for name in names}
        if cause := _together(designs, kept, columns, line.min_cell):
            yield from ((number, cause) for number in earlier)


def _defined(names: Iterable[str]) -> set[str]:
    """Those that a coordinator defined by concepts. Any two may be nearly the same column."""
    return {name for name in names if re.search(f"{DEFINED}[0-9a-f]{{12}}$", name)}


def _by_patient(columns: Columns, name: str) -> Floats:
    """For the new cohort. A value may be known only from another version of a patient's record."""
    values, patient = columns.register.values[name], columns.register.patient
    any_version, known = np.full(len(values), np.nan), ~np.isnan(values)
    any_version[patient[known]] = values[known]
    rows = columns.footprint.rows
    return np.where(known[rows], values[rows], any_version[patient[rows]])


def _recoded(design: Design, other: Design) -> bool:
    theirs = {fold(name): spec for name, spec in other.covariates.items()}
    return any(
        (spec.is_derived or twin.is_derived) and spec.term_keys(name) != twin.term_keys(name)
        for name, spec in design.covariates.items()
        if (twin := theirs.get(fold(name)))
    )


def _together(
    designs: list[Design], kept: dict[str, Floats], columns: Columns, k: int
) -> str | None:
    event = columns.footprint.event
    for group in _slivers(designs, kept):
        if small([group.inside.sum(), (group.inside & event).sum()], k):
            return (
                f"fewer than {k} patients or events in {group.shown} would be left standing apart"
            )
    terms: dict[str, Floats] = {}
    for design in (one.model_copy(update={"strata": ()}) for one in designs if one.covariates):
        terms |= dict(
            zip(design.term_keys, matrix(design, design_values(design, kept)).T, strict=True)
        )
    own = designs[0].model_copy(update={"strata": ()}).term_keys
    for new, old in product(own, terms.keys() - set(own)):
        if DEFINED in new and DEFINED in old:
            both = np.isfinite(terms[new] + terms[old])
            for apart in (terms[new] != terms[old], terms[new] != 1 - terms[old]):
                if small([(apart & both).sum(), (apart & both & event).sum()], k):
                    return f"fewer than {k} patients or events differ between two definitions"
    # A term that most of these patients lack would leave too few rows to judge the others by.
    x = np.column_stack(
        [t for key, t in terms.items() if key in own or np.isfinite(t).mean() > 0.5]
    )
    known = np.isfinite(x).all(axis=1)
    if any(
        largest_leverage(x, np.flatnonzero(r))[0] > LARGEST_LEVERAGE for r in (known, known & event)
    ):
        return "one patient could be singled out, as a number is coded in another way"
    return None


def _slivers(designs: list[Design], kept: dict[str, Floats]) -> Iterator[Group]:
    """The stretches between all the cuts and knots of a number, alone and in its interactions."""
    limits: dict[str, set[tuple[float, ...]]] = {}
    for name, spec in (item for design in designs for item in design.covariates.items()):
        limits.setdefault(fold(name), set()).update(filter(None, [spec.cuts + spec.knots]))
    pieces = {
        name: [
            between(name, kept[name], low, high)
            for low, high in pairwise(sorted({-np.inf, np.inf}.union(*sets)))
        ]
        for name, sets in limits.items()
        if len(sets) > 1
    }
    yield from (piece for own in pieces.values() for piece in own)
    design, values = designs[0], design_values(designs[0], kept)
    for pair in design.interactions:
        if pieces.keys() & set(map(fold, pair)):
            one, other = (
                pieces.get(fold(n)) or list(of_covariate(n, design.covariates[n], values[n]))
                for n in pair
            )
            yield from (first & second for first in one for second in other)
