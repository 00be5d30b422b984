from dataclasses import dataclass

import pytest

from ppk_torch.cli import main
from tests.tables import file_table


@dataclass
class Result:
    status: int
    out: str
    err: str


@pytest.fixture
def ppk(tmp_path, monkeypatch, capsys):
    """Runs a command line in this process, in a folder that holds trial.csv."""
    monkeypatch.chdir(tmp_path)
    file_table(120).to_csv("trial.csv", index=False)

    def run(line, *more):
        try:
            status = main([*line.split(), *more])
        except SystemExit as stop:
            status = stop.code
        return Result(status, *capsys.readouterr())

    return run
