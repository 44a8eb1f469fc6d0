"""What a site computes in each round. Pure: a fixed cohort and a question in, figures out."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from audit.gate.evidence import Evidence
from audit.gate.rules import weightings
from audit.gate.rules.counts import METRIC_DECIMALS, supports_auc, supports_c_index
from hazards import cox, follow_up, odach, unstratified
from hazards.arrays import Floats, symmetric
from hazards.discrimination import risk_score, with_intervals
from hazards.estimator import Sums
from hazards.solver import Fit, NoFitError, solve
from protocol import rounds
from protocol.figures import (
    Coefficients,
    CoxFit,
    CoxSlope,
    CoxStart,
    CoxTotals,
    Means,
    Models,
    Nothing,
    Question,
    Residuals,
    RiskSets,
    Scores,
    SiteSums,
    Times,
    Values,
)
from protocol.results import ModelName, ModelScores, Score
from protocol.rounds import Round
from protocol.study import Study
from protocol.wire import LARGEST_VALUE
from site_agent.description import describe

BOOTSTRAP_SEED = 0
"""Fixed, so that asking again gives the same intervals and there is no noise to average away."""


def _site_sums(evidence: Evidence, sums: Sums) -> SiteSums:
    return SiteSums(a=sums.a, d=sums.d, b=sums.b, **evidence.counts())


def _cox_fit(evidence: Evidence, fit: Fit | None) -> CoxFit:
    estimate, covariance = (fit.estimate, fit.covariance) if fit else (None, None)
    return CoxFit(estimate=estimate, covariance=covariance, **evidence.counts())


def _rows(evidence: Evidence) -> tuple[Any, Any, Any]:
    return evidence.cohort.time, evidence.cohort.event, evidence.cohort.x


def _cell_totals(evidence: Evidence) -> unstratified.CellTotals:
    time, event, x = _rows(evidence)
    time = time if evidence.cell_time is None else evidence.cell_time
    return evidence.once("totals", lambda: unstratified.cell_totals(time, event, x))


def _join(study: Study, evidence: Evidence, question: Nothing) -> Values:
    return Nothing()


def _sums(study: Study, evidence: Evidence, question: Nothing) -> Values:
    return _site_sums(evidence, follow_up.sums(evidence.cohort.rows))


def _residuals(study: Study, evidence: Evidence, question: Coefficients) -> Values:
    residuals = follow_up.score_residuals(evidence.cohort.rows, question.estimate)
    # An overflow means absurd coefficients, which it is for the gate to refuse.
    squares = np.nan_to_num(residuals.T @ residuals).clip(-LARGEST_VALUE, LARGEST_VALUE)
    return Residuals(b=symmetric(squares))


def _description(study: Study, evidence: Evidence, question: Nothing) -> Values:
    return describe(study, evidence)


def _times(study: Study, evidence: Evidence, question: Nothing) -> Values:
    return Times(times=_cell_totals(evidence).times)


def _risk_sets(study: Study, evidence: Evidence, question: Times) -> Values:
    counts, sums = unstratified.risk_sets(_cell_totals(evidence), question.times)
    return RiskSets(counts=counts, sums=sums)


def _pooled_sums(study: Study, evidence: Evidence, question: Means) -> Values:
    sums = unstratified.sums_about(_cell_totals(evidence), question.times, question.means)
    return _site_sums(evidence, sums)


def _local_cox(study: Study, evidence: Evidence, question: Nothing) -> Values:
    answer, k = _cox_fit(evidence, cox.local_fit(*_rows(evidence))), evidence.min_cell
    if answer.estimate is not None:
        return answer
    partial, precision = odach.estimable_terms(*_rows(evidence))
    if k > 1 and any(weightings.in_cohort(evidence.cohort, partial, k)):
        partial, precision = np.zeros_like(partial), np.zeros_like(precision)
    return answer.model_copy(update={"partial": partial, "precision": precision})


def _cox_slope(study: Study, evidence: Evidence, question: CoxStart) -> Values:
    slope = cox.Likelihood(*_rows(evidence)).at(question.start)
    # An overflow means that all weight is on one patient, which it is for the gate to refuse.
    gradient, information = (
        np.nan_to_num(part, posinf=0, neginf=0) for part in (slope.gradient, slope.information)
    )
    return CoxSlope(gradient=gradient, information=information)


def _cox_surrogate(study: Study, evidence: Evidence, question: CoxTotals) -> Values:
    total = cox.Slope(0.0, question.gradient, question.information)
    lead = cox.Likelihood(*_rows(evidence))
    return _cox_fit(evidence, cox.surrogate_fit(lead, question.start, total, question.patients))


def own_fit(study: Study, evidence: Evidence) -> Fit | None:
    if study.method == "odach":
        return cox.local_fit(*_rows(evidence))
    with suppress(NoFitError):
        return solve(follow_up.sums(evidence.cohort.rows))
    return None


def _validation(study: Study, evidence: Evidence, question: Models) -> Values:
    models = dict(zip(question.names, question.estimates, strict=True))
    if local := own_fit(study, evidence):
        models["local"] = local.estimate
    scores = (scores_of(study, evidence, name, estimate) for name, estimate in models.items())
    return Scores(validation=tuple(scores))


def scores_of(study: Study, evidence: Evidence, name: ModelName, estimate: Floats) -> ModelScores:
    """How well these coefficients rank the held-out patients, where enough lie behind it."""
    held_out, k, times = evidence.held_out, evidence.min_cell, study.auc_times
    scores: list[Score | None] = [None] * (len(times) + 2)
    if held_out is not None and supports_c_index(held_out, k):
        held_out = held_out.take(np.argsort(held_out.pseudonyms))
        risk = risk_score(held_out.x, estimate, held_out.x[0])
        table = with_intervals(held_out.time, held_out.event, risk, times, BOOTSTRAP_SEED)
        supported = [supports_auc(held_out, time, k) for time in times]
        for place, allowed in enumerate([True, *supported, all(supported)]):
            if allowed and not np.isnan(table[place]).any():
                value, low, high = (round(v, METRIC_DECIMALS) for v in table[place].tolist())
                scores[place] = Score(value=value, ci_low=low, ci_high=high)
    return ModelScores(
        model=name, c_index=scores[0], auc=tuple(scores[1:-1]), integrated_auc=scores[-1]
    )


RESPONDERS: Mapping[Round, Callable[[Study, Evidence, Any], Values]] = {
    rounds.JOIN: _join,
    rounds.SUMS: _sums,
    rounds.TIMES: _times,
    rounds.RISK_SETS: _risk_sets,
    rounds.POOLED_SUMS: _pooled_sums,
    rounds.COX_FIT: _local_cox,
    rounds.COX_SLOPE: _cox_slope,
    rounds.COX_SURROGATE: _cox_surrogate,
    rounds.VALIDATION: _validation,
    rounds.DESCRIBE: _description,
    rounds.ROBUST: _residuals,
    **dict.fromkeys(rounds.WINDOWS, _sums),
}


def respond(step: Round, study: Study, evidence: Evidence, question: Question) -> Values:
    with np.errstate(all="ignore"):  # A message cannot hold what overflows; see `Array`.
        return RESPONDERS[step](study, evidence.of_window(study, step.window), question)
