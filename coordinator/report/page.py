"""The study report: one self-contained page, with its plot and table beside it as files."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from coordinator.report import tables
from coordinator.report.forest import drawing, forest, render
from hazards.discrimination import REPLICATES
from hazards.solver import FEW_EVENTS
from protocol.basics.files import write_file
from protocol.basics.pages import templates
from protocol.results import StudyResult, blurring_note
from protocol.wire import to_base64

PAGE = "report.html"

_ADDITIVE = "Hazard differences were estimated under Lin and Ying's additive hazards model, "
_METHODS = {
    "stratified": _ADDITIVE + "with a separate baseline hazard for each site (DiSAH-S; Wang, Li, "
    "Ong and Liu, arXiv:2601.14609).",
    "unstratified": _ADDITIVE
    + "with one baseline hazard for all sites (DiSAH-U; Wang, Li, Ong and "
    "Liu, arXiv:2601.14609).",
    "pooled": _ADDITIVE + "on the pooled rows of all sites.",
    "meta": _ADDITIVE + "at each site, and combined term by term as a fixed effect.",
    "local": _ADDITIVE + "at each site by itself.",
    "odach": "Hazard ratios were estimated under a Cox model stratified by site, with Breslow's "
    "handling of ties, by the one-shot ODACH algorithm (Luo and others, 2022), which approximates "
    "the fit to the pooled rows.",
}


def methods(result: StudyResult) -> Iterator[str]:
    """The sentences of a methods paragraph."""
    study = result.definition
    yield _METHODS[result.method]
    if result.provenance.study_hash:
        yield "The sites exchanged summary statistics, and no patient records."
    if result.masked:
        yield "Their sums were masked, so that the coordinator saw only totals over all sites."
    yield f"The model adjusted for {', '.join(study.covariates)}, all together."
    if study.horizon:
        yield f"Follow-up was censored at {study.horizon:g} {study.time_unit}."
    if result.times_grouped:
        yield (
            "To protect privacy, each site grouped follow-up times into cells, separately for "
            "events and censorings, and replaced them by the cell's mean."
        )
    if result.blurred:
        yield blurring_note(result)
    yield "Patients with a missing value were left out."
    if result.method != "odach":
        yield "Tied times shared a risk set. Standard errors are model-based (Lin and Ying's)."
    if codes := study.outcome.competing_value:
        yield (
            f"Competing events ({', '.join(codes)}) were censored, so the hazards are "
            "cause-specific."
        )
    if study.holdout:
        yield f"The model was fitted on about {1 - study.holdout:.0%} of the patients."
    shown = [*result.coefficients, *(c for site in result.sites for c in site.coefficients or ())]
    shown += result.meta.coefficients if result.meta else ()
    exception = ""
    if any(one.is_score_type for one in shown):
        exception = (
            f", or score-type ones where fewer than about {FEW_EVENTS} events lay on one side of a "
            "term"
        )
    yield (
        f"Intervals are 95% Wald intervals{exception}; p-values are two-sided, and not adjusted "
        "for multiplicity."
    )
    if result.cox:
        yield _METHODS["odach"]
    if tables.meta_table(result):
        yield (
            "The sites' own fits were combined with inverse-variance weights, except as noted, as "
            "a fixed effect and with DerSimonian and Laird's random effects. Heterogeneity is "
            "given as Cochran's Q and I\u00b2."
        )
    if tables.validation_table(result):
        metrics = "Harrell's C-index"
        if study.auc_times:
            metrics += (
                " and the cumulative/dynamic AUC with inverse-probability-of-censoring weights"
            )
        yield (
            f"Each site held out {study.holdout:.0%} of its patients at random, and measured "
            f"discrimination in them by {metrics}, with percentile intervals from {REPLICATES} "
            "bootstrap samples."
        )
    yield f"The software was disah {result.provenance.versions.get('disah', '')}."


def plots(result: StudyResult, *forms: str) -> dict[str, bytes]:
    """Each plot in each of these formats, by the name of its file."""
    models = {"forest": (tables.scale_of(result), result.coefficients)}
    if result.cox:
        models["forest-cox"] = tables.RATIOS, result.cox.coefficients
    files: dict[str, bytes] = {}
    with drawing():
        for name, (scale, coefficients) in models.items():
            if coefficients:
                figure = forest(result.definition, scale, coefficients)
                files |= {f"{name}.{form}": render(figure, form) for form in forms}
    return files


def content(result: StudyResult, drawn: dict[str, bytes]) -> dict[str, Any]:
    """What result.html is filled with."""
    images = [to_base64(image) for name, image in drawn.items() if name.endswith(".svg")]
    return {"result": result, "tables": tables, "images": images, "methods": methods(result)}


def page(result: StudyResult, drawn: dict[str, bytes]) -> str:
    template = templates("coordinator.report").get_template("result.html")
    return template.render(content(result, drawn))


def write_report(result: StudyResult, folder: Path) -> Path:
    """Write report.html, result.csv and the plots. Returns the page's path."""
    folder.mkdir(parents=True, exist_ok=True)
    drawn = plots(result, "png", "svg")
    for name, image in drawn.items():
        write_file(folder / name, image)
    write_file(folder / "result.csv", "\ufeff" + tables.result_csv(result))
    write_file(folder / PAGE, page(result, drawn))
    return folder / PAGE
