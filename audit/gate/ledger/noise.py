"""A site's blurred sums, and the check that an answer is just that.

The noise comes from a seed that only this member can make, from its vault key and from what is
asked. So the same figures get the same noise, whoever asks, and the seed is never stored.
"""

import hashlib
import hmac
import json
from dataclasses import dataclass

import numpy as np

from audit.gate.evidence import Evidence
from audit.gate.findings import shown_counts
from audit.gate.ledger.book import Blurring, Line
from audit.gate.ledger.columns import same_figures
from audit.gate.ledger.patients import as_kept, days_per_unit
from audit.gate.rules.counts import fewest_patients
from audit.member.folder import Member
from hazards import blur, follow_up
from hazards.arrays import Floats, Ints
from hazards.estimator import Sums
from hazards.sparsity import two_values
from protocol.design import Design
from protocol.figures import SiteSums
from protocol.rounds import Answer, Blur
from protocol.study import Study


@dataclass(frozen=True, repr=False)
class Blurred:
    """The two parts of an answer that blurring sets."""

    values: SiteSums
    blur: Blur


def spread(evidence: Evidence, study: Study) -> blur.Spread:
    """The spread of the cohort's covariates, and its categories."""
    return evidence.once(blur.Spread, lambda: _spread(evidence.cohort.x, study.design))


def _spread(x: Floats, design: Design) -> blur.Spread:
    unit, categories, blocks = np.eye(x.shape[1]), [], design.blocks()
    for name, columns in blocks.items():
        if design.is_counted(name):
            categories += [*unit[columns], unit[columns].sum(axis=0)]  # The last: the reference.
        else:
            for column in range(columns.start, columns.stop):
                sides = two_values(x[:, column])
                categories += [unit[column] / (sides[1] - sides[0])] if sides else []
    for first, second in design.interactions:
        if design.is_counted(both := f"{first}:{second}"):
            # The cells in which one covariate, or both, are at the reference.
            one, other = unit[blocks[first]], unit[blocks[second]]
            cells = unit[blocks[both]].reshape(len(one), len(other), -1)
            categories += [*(one - cells.sum(axis=1)), *(other - cells.sum(axis=0))]
            categories.append(one.sum(axis=0) + other.sum(axis=0) - cells.sum(axis=(0, 1)))
    return blur.spread_of(x, np.array(categories).reshape(-1, x.shape[1]))


def _exact(evidence: Evidence) -> Sums:
    return evidence.once(Sums, lambda: follow_up.sums(evidence.cohort.rows))


def _normal(member: Member, line: Line, blurring: Blurring, count: int) -> Floats:
    """Standard normal numbers, by Box and Muller's method, from SHAKE-256 of the seed.

    Noise of another size has another seed: else the two could be weighed against each other.
    """
    asked = json.dumps([same_figures(line), blurring.model_dump()], sort_keys=True).encode()
    seed = hmac.digest(member.secrets.vault_key, b"disah/2/ledger/noise" + asked, "sha256")
    words = np.frombuffer(hashlib.shake_256(seed).digest(16 * count), "<u8").reshape(2, count)
    radius, angle = ((words >> np.uint64(11)) + 0.5) * 2.0**-53
    normal: Floats = np.sqrt(-2 * np.log(radius)) * np.cos(2 * np.pi * angle)
    return normal


def blurred(
    member: Member, study: Study, evidence: Evidence, line: Line, blurring: Blurring
) -> Blurred:
    """The cohort's sums and counts with this noise on them."""
    cohort, k, terms = evidence.cohort, line.min_cell, as_kept(study, evidence).design.term_keys
    draws = _normal(member, line, blurring, 3 + blur.draws_needed(len(terms)))
    # The noise is laid on in the order of the terms' names, so their order in a study is no matter.
    order = np.argsort(terms)
    exact, own, back = _exact(evidence), spread(evidence, study), np.argsort(order)
    sums, added = blur.blur(
        _reordered(exact, order),
        blur.Spread(
            own.mean[order], own.covariance[np.ix_(order, order)], own.categories[:, order]
        ),
        blur.Noise(
            strength=blurring.strength,
            min_cell=k,
            floor=blurring.floor,
            time=blurring.time / days_per_unit(study),
            extra=np.array([blurring.extra[term] for term in sorted(terms)]),
        ),
        draws[3:],
    )
    true = np.array([cohort.patients, cohort.events, cohort.dropped])
    patients, events, dropped = (
        np.rint(true + np.sqrt(blurring.strength * k) * draws[:3]).astype(int).tolist()
    )
    patients = max(patients, fewest_patients(len(terms), k))
    counts = shown_counts(
        patients, min(max(events, 1), patients), max(dropped, 1) if cohort.dropped else 0, k
    )
    if evidence.hides_events:
        counts["events"] = None
    if "incomplete" in line.withheld:
        counts["dropped"] = None
    values = SiteSums(**vars(_reordered(sums, back)), **counts)
    return Blurred(
        values,
        Blur(
            strength=blurring.strength,
            stretch=blurring.stretch,
            variance=blur.rounded(added[back], 2),
        ),
    )


def _reordered(sums: Sums, order: Ints) -> Sums:
    both = np.ix_(order, order)
    return Sums(sums.a[both], sums.d[order], sums.b[both])


def is_blurred_so(answer: Answer, expected: Blurred, evidence: Evidence, study: Study) -> bool:
    """Whether an answer has exactly this noise, which the gate has worked out for itself.

    In case that working is at fault too, each of the answer's sums must also lie clear of the true
    one, in most of its figures.
    """
    values, wanted = answer.values, expected.values
    if answer.blur is None or not isinstance(values, SiteSums):
        return False
    counts = [(one.patients, one.events, one.dropped) for one in (values, wanted)]
    if counts[0] != counts[1] or answer.blur.encode() != expected.blur.encode():
        return False
    sd = np.sqrt(np.diag(spread(evidence, study).covariance))
    for name, scale in (
        ("a", np.outer(sd, sd) * evidence.cohort.time_at_risk.mean()),
        ("d", sd),
        ("b", np.outer(sd, sd)),
    ):
        sent = getattr(values, name)
        # Another processor may round the last kept bit the other way.
        if not np.all(np.abs(sent - getattr(wanted, name)) <= 1e-6 * scale + 4e-9 * np.abs(sent)):
            return False
        clear = np.abs(sent - getattr(_exact(evidence), name)) > 1e-5 * scale + 1e-8 * np.abs(sent)
        if clear[scale > 0].sum() < np.count_nonzero(scale) / 2:
            return False
    return True
