from typing import NamedTuple

import pytest

from symanntex_cli import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def symanntex(tmp_path, monkeypatch, capsys):
    """Run the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        try:
            status = main(arguments)
        except SystemExit as stop:
            status = stop.code
        return Outcome(status, *capsys.readouterr())

    return run
