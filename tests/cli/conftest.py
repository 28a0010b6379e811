import pytest

from switchrr.cli.main import main
from tests.helpers import dataset


@pytest.fixture
def run(tmp_path, monkeypatch, capsys, trial):
    monkeypatch.chdir(tmp_path)
    trial.to_csv("trial.csv", index=False)
    dataset("bcg").to_csv("bcg.csv", index=False, sep=";", encoding="utf-16")

    def runner(*arguments):
        try:
            status = main(arguments)
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return runner
