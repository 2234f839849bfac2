import pytest

from jaxcontract.cli.main import run
from tests.helpers import LOG, STORED

_PLACES = {"LOG": str(LOG), "RESULTS": str(STORED / "version_1")}


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Run a command line in this process and an empty folder. LOG and RESULTS name examples."""

    def call(line, status=0):
        assert run([_PLACES.get(each, each) for each in line.split()]) == status
        return capsys.readouterr()

    monkeypatch.chdir(tmp_path)
    return call
