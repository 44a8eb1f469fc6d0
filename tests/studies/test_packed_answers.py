"""Masked risk sets travel packed, except among members whose version cannot."""

from unittest import mock

import pytest

from coordinator import studies
from protocol.messages import Charter
from protocol.rounds import Answer, Packed
from protocol.wire import parse
from tests.support import oracle, paper
from tests.support.cohorts import assert_matches, rows_of, study, three_sites
from tests.support.commands import disah
from tests.support.network import HUB, OPEN, released, reply_header

UNSTRATIFIED = study(masked=True, method="unstratified")
EXPECTED = oracle.unstratified([rows_of(frame) for frame in three_sites().values()], 5)


def kinds(network):
    return [released(network, 1, site).kind for site in network.sites]


def test_a_coordinator_that_does_not_ask_for_packed_answers_gets_wide_ones(network, monkeypatch):
    monkeypatch.setattr(studies, "TAKES_PACKED", "00" * 8)
    assert_matches(network.complete(UNSTRATIFIED), EXPECTED)
    assert kinds(network) == ["masked"] * 3


@pytest.mark.parametrize("older", [[], ["north"], ["south", "west"], ["north", "south", "west"]])
def test_wide_and_packed_answers_add_up_and_replay(network, older):
    opened = network.open(UNSTRATIFIED)
    for _ in range(4):
        network.run(HUB)
        for site in network.sites:
            with mock.patch.object(Charter, "takes_packed", site not in older):
                network.run(site)
    assert_matches(network.result(opened), EXPECTED)
    assert kinds(network) == ["masked" if site in older else "packed" for site in network.sites]
    disah("audit", "replay", *network.home(HUB))


def test_the_papers_terms_on_a_long_grid_lose_nothing_and_take_under_twice_the_bytes(make_network):
    frames = {name: paper.site(400, seed, baseline=0.05) for seed, name in enumerate("abc")}
    network, definition = (
        make_network(frames, policy=OPEN),
        paper.STUDY | {"method": "unstratified"},
    )
    unmasked, masked = (network.complete(definition | {"masked": m}) for m in (False, True))
    assert_matches(
        masked, {k: [c[k] for c in unmasked["coefficients"]] for k in ("estimate", "se")}
    )
    plain, packed = [m for m in network.sent("a", "answer") if m.header.round == 2]
    assert len(parse(Answer, plain.body).values.counts) == 1200
    assert len(packed.body) < 2 * len(plain.body)


def forge_north(network, definition, alter):
    """All answer round 2, and north's answer is altered on its way."""
    network.open(definition)
    network.run(HUB, *network.sites, HUB, "north")
    for path in network.waiting_files(HUB, "coordinator"):
        path.unlink()
    request = [m for m in network.sent(HUB, "request") if m.header.recipient == "north"][-1]
    answer = parse(Answer, network.sent("north", "answer")[-1].body)
    altered = answer.model_copy(update={"values": alter(answer.values)})
    network.deliver(network.forge(reply_header(request), altered))
    network.run("south", "west", HUB)


@pytest.mark.parametrize(
    ("definition", "alter"),
    [
        (UNSTRATIFIED, lambda v: Packed(whole=v.whole[8:], data=v.data)),
        (UNSTRATIFIED, lambda v: Packed(whole=v.whole + v.data[:32], data=v.data[32:])),
        (UNSTRATIFIED, lambda v: Packed(whole=b"", data=v.data)),
        (study(masked=True), lambda v: Packed(whole=b"", data=v.data)),
    ],
    ids=["a count short", "split elsewhere", "no counts", "packed sums"],
)
def test_a_packed_answer_of_the_wrong_shape_is_rejected(network, definition, alter):
    forge_north(network, definition, alter)
    assert network.rejections(HUB) == ["wrong-shape"]
    assert network.latest().progress.awaited(network.latest().charter) == ["north"]


def test_counts_whose_masks_do_not_cancel_give_no_result(network):
    def alter(values):  # A quarter of a patient more or less, in the last level's sum.
        whole = bytearray(values.whole)
        whole[-6] ^= 0x40
        return Packed(whole=bytes(whole), data=values.data)

    forge_north(network, UNSTRATIFIED, alter)
    assert network.latest().progress.status == "failed"
    assert "do not add up" in network.latest().progress.note
