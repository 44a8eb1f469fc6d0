"""One site, from its CSV to a sealed and logged answer, with every rule on; 21 terms."""

import cProfile
import statistics
import tempfile
from contextlib import closing
from pathlib import Path
from types import CodeType
from typing import Any

import pandas as pd

from audit import courier
from audit.member import Member
from benchmarks.timing import in_new_process, report, timed
from site_agent.agent import SiteAgent
from tests.support import paper
from tests.support.network import HUB, Network

RUNS = 5
STAGES = {
    "reading and parsing": ["read_table"],
    "checking values, building X": ["design", "event"],
    "hashing patients": ["id_digests", "row_digests", "content_digests", "keyed"],
    "A, D and B": ["own_sums"],
    "the rules": ["_in_data"],
    "storing the footprint": ["record"],
}


def answer(home: str) -> dict[str, Any]:
    member = Member(Path(home))
    return {"seconds": timed(lambda: courier.run_once(member, SiteAgent(member)))}


def profiled(home: str) -> dict[str, Any]:
    profile = cProfile.Profile()
    profile.runcall(answer, home)
    spent = {
        entry.code.co_name: entry.totaltime for entry in profile.getstats() if _ours(entry.code)
    }
    return {stage: sum(spent.get(name, 0) for name in names) for stage, names in STAGES.items()}


def _ours(code: object) -> bool:
    return isinstance(code, CodeType) and "site-packages" not in code.co_filename


def bare_read(path: str) -> dict[str, Any]:
    return {"seconds": timed(lambda: pd.read_csv(path))}


def bare_read_on_one_core(path: str) -> dict[str, Any]:
    """pandas 3.1 reads a path on all cores, and an open file on one, as earlier versions do."""
    with Path(path).open("rb") as file:
        return {"seconds": timed(lambda: pd.read_csv(file))}


def _measure(folder: Path, file: Path, id_column: str | None) -> dict[str, float]:
    laps = []
    for _ in range(RUNS):
        home = Path(tempfile.mkdtemp(dir=folder))
        with closing(Network(home, {"site": file}, id_column=id_column)) as network:
            network.open(paper.STUDY)
            network.run(HUB)
            lap = in_new_process(answer, network["site"].home)
            if not network.sent("site", "answer"):
                raise SystemExit("The site did not answer.")
        for key, reader in (("bare", bare_read), ("one core", bare_read_on_one_core)):
            lap[key] = in_new_process(reader, file)["seconds"]
        laps.append(lap)
    return {key: statistics.median(lap[key] for lap in laps) for key in laps[0]}


def _profile(folder: Path, file: Path) -> None:
    home = Path(tempfile.mkdtemp(dir=folder))
    with closing(Network(home, {"site": file}, id_column="patient")) as network:
        network.open(paper.STUDY)
        network.run(HUB)
        found = in_new_process(profiled, network["site"].home)
    for stage in STAGES:
        report(f"  profile: {stage}", f"{found[stage]:.2f} s")


def _message_bytes(folder: Path, file: Path) -> str:
    with closing(Network(Path(tempfile.mkdtemp(dir=folder)), {"site": file})) as network:
        network.complete(paper.STUDY | {"method": "unstratified"})
        return ", ".join(f"{len(message.body):,}" for message in network.sent("site", "answer"))


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder, seconds = Path(name), {}
        for patients in (100_000, 1_000_000):
            frame = paper.site(patients, 0)
            frame.insert(0, "patient", frame.index + 10_000_000)
            frame.to_csv(file := folder / "site.csv", index=False)
            large = patients == 1_000_000
            for id_column in ("patient", None):
                found = _measure(folder, file, id_column)
                ratio, seconds[patients, id_column] = (
                    found["seconds"] / found["bare"],
                    found["seconds"],
                )
                figure = (
                    f"{found['seconds']:.2f} s; read_csv {found['bare']:.2f} s; ratio {ratio:.2f}"
                )
                what = f"{patients:,} rows, {'with' if id_column else 'without'} an id column"
                report(what, figure, "2", ratio <= 2 if large else None)
                if large:
                    report("  read_csv on one core", f"{found['one core']:.2f} s")
                    report("  peak memory", f"{found['mb']:.0f} MB", "1 GB", found["mb"] < 1000)
                    growth = found["seconds"] / seconds[100_000, id_column]
                    report(
                        "  time for ten times the rows", f"{growth:.1f} times", "12", growth <= 12
                    )
            report("  bytes in the three unstratified answers", _message_bytes(folder, file))
        _profile(folder, file)
