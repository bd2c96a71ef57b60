import sys
from subprocess import CompletedProcess

import pytest

from opfd import cli


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    """Runs `opfd` in this process, which saves loading the kernels anew, and in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["opfd", *map(str, arguments)])
        with pytest.raises(SystemExit) as ending:
            cli.main()
        return CompletedProcess(sys.argv, ending.value.code, *capsys.readouterr())

    return run
