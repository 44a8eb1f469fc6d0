"""A site's description of its patients, whole. The ledger then says which parts to withhold."""

from collections.abc import Iterable

import numpy as np

from audit.gate.evidence import Evidence
from hazards.arrays import Flags, Floats
from protocol.coding import places
from protocol.description import column_key, grid, layout
from protocol.figures import Description
from protocol.study import Study


def describe(study: Study, evidence: Evidence) -> Description:
    cohort, events = evidence.cohort, evidence.counts()["events"]
    parts: dict[str, Iterable[float] | None] = {
        "ineligible": [len(cohort.ineligible)],
        "incomplete": [cohort.dropped],
        "held_out": [evidence.held_out.patients if evidence.held_out else 0],
        "patients": [cohort.patients],
        "events": None if events is None else [events],
        "person_time": [cohort.time_at_risk.sum()],
        **_curve(study, evidence),
    }
    for name, values in cohort.values_of(study.design).items():
        spec = study.covariates[name]
        parts[column_key(name)] = (
            np.bincount(places(spec, values).astype(int), minlength=len(spec.categories))
            if spec.categories
            else [values.sum(), np.square(values).sum()]
        )
    wanted = ((key, parts[key]) for key in layout(study))
    return Description(
        parts={key: None if part is None else tuple(map(float, part)) for key, part in wanted}
    )


def _curve(study: Study, evidence: Evidence) -> dict[str, Floats]:
    """Everyone is at risk at 0. At a later time, those are who have had no event by then, and are
    followed that long. Rounded to multiples of k, no two counts differ by a small number."""
    cohort, k, times = evidence.cohort, evidence.min_cell, np.array(grid(study)[1:])
    competing = np.zeros_like(cohort.event) if cohort.competing is None else cohort.competing

    def so_far(who: Flags, *, inclusive: bool = True) -> Floats:
        ordered = np.sort(cohort.time[who])
        return np.append(0.0, np.searchsorted(ordered, times, "right" if inclusive else "left"))

    counts = {"events_by": so_far(cohort.event), "competing_by": so_far(competing)}
    censored = so_far(~cohort.event & ~competing, inclusive=False)
    counts["at_risk"] = cohort.patients - censored - sum(counts.values())
    return {key: k * np.floor(own / k + 0.5) for key, own in counts.items()}
