import pytest

from ohsurvey._cli.main import main
from support.reference import reference_run


@pytest.fixture
def reference(tmp_path_factory):
    """A small survey, and the catalogue that every way of running it must give."""
    return reference_run(tmp_path_factory.getbasetemp())


@pytest.fixture
def command(capsys):
    """Runs a command in this process, checks its exit status, and returns what it printed."""

    def call(*arguments, expected=0):
        status = main(list(map(str, arguments)))
        captured = capsys.readouterr()
        assert status == expected, captured
        return captured.out + captured.err

    return call
