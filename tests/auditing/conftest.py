import pytest

from tests.support.cohorts import study
from tests.support.commands import disah


@pytest.fixture
def finished(network):
    network.complete(study(method="unstratified"))
    return network


@pytest.fixture
def export(tmp_path):
    def run(network, name, *options):
        path = tmp_path / f"{name}.jsonl"
        disah("audit", "export", "--out", path, *options, *network.home(name))
        return path

    return run
