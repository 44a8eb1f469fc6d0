import numpy as np
import pytest

import disah as api
from tests.support import oracle
from tests.support.cohorts import REFERENCES, assert_matches, rows_of, study, three_sites
from tests.support.commands import disah
from tests.support.r import in_r

METAFOR = """
    do.call(rbind, lapply(unique(d$term), function(t) {
        m <- rma(yi = estimate, sei = se, data = d[d$term == t, ], method = "FE");
        data.frame(estimate = m$b[1], se = m$se, p = m$pval, ci_low = m$ci.lb, ci_high = m$ci.ub,
                   q = m$QE, q_p = m$QEp, i2 = m$I2) }))
"""


@pytest.mark.parametrize("cohort", REFERENCES.values(), ids=REFERENCES)
def test_meta_analysis_matches_metafor(cohort):
    result = api.fit(cohort.study, cohort.files, "meta")
    expected = in_r("metafor", METAFOR, result.local().reset_index())
    for column in expected:
        np.testing.assert_allclose(result.meta()[column], expected[column], rtol=1e-8)
    assert_matches(vars(result), expected)


def test_a_stratified_study_gives_local_fits_and_their_meta_analysis_at_no_cost(network):
    result = network.complete(study())
    for site, frame in zip(result["sites"], three_sites().values(), strict=True):
        assert_matches(site, oracle.stratified([rows_of(frame)]))
        assert len(network.sent(site["name"], "answer")) == 1
    assert result["meta"] == api.fit(study(), three_sites(), "meta").to_dict()["meta"]
    for changes in ({"masked": True}, {"method": "unstratified"}):
        other = network.complete(study(**changes))
        assert [other["meta"], *(site["coefficients"] for site in other["sites"])] == [None] * 4


def test_a_site_with_a_singular_model_of_its_own_is_noted_and_left_out(make_network):
    frames = three_sites()
    frames["south"] = frames["south"].query("stage != 'III'")
    result = make_network(frames).complete(study())
    assert result["meta"]["sites"] == ["north", "west"]
    assert "south has no fit of its own" in result["notes"][0]
    assert_matches(result, oracle.stratified([rows_of(frame) for frame in frames.values()]))
    assert list(api.fit(study(), frames, "local").summary().index.unique("site")) == [
        "north",
        "west",
    ]


def test_local_fits_from_the_command():
    lung = REFERENCES["lung"]
    screen = disah("fit", lung.study, *lung.files, "--method", "local").out
    assert screen.count("Hazard differences") == 3
    alone = disah("fit", lung.study, lung.files[0], "--method", "local", "--json").json
    assert alone["coefficients"] == alone["sites"][0]["coefficients"]
    assert "I\u00b2" in disah("fit", lung.study, *lung.files, "--method", "meta").out
