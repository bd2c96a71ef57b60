"""The kernel cache survives damaged files and a full disk."""

import errno
from pathlib import Path

import numpy as np
import pytest

import opfcore
from opfcore import jit, kernel_cache


def first_of(values):
    return values[0]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(kernel_cache, "_cache_folder", lambda module: tmp_path)
    return tmp_path


def compiles(dtype=float):
    """Whether a new start has to compile the kernel."""
    names = []
    with jit.announcing_compilation(None, names.append):
        assert jit.kernel(first_of)(np.array([7, 8], dtype)) == 7
    return names == ["first_of"]


def test_each_signature_is_compiled_once(folder):
    assert [compiles(float), compiles(int), compiles(float), compiles(int)] == [True, True, False, False]


def test_a_damaged_file_is_compiled_again_and_replaced(folder):
    assert compiles()
    (path,) = folder.iterdir()
    whole = path.read_bytes()
    for damaged in (b"", bytes(4), whole[:-1], whole[:900] + bytes([whole[900] ^ 1]) + whole[901:]):
        path.write_bytes(damaged)
        assert [compiles(), compiles()] == [True, False]


def test_on_a_full_disk_the_kernel_runs_and_nothing_is_left(folder, monkeypatch):
    def fill_up(path, content):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill_up)
    assert compiles()
    assert not list(folder.iterdir())


def test_an_unknown_part_is_refused():
    with pytest.raises(opfcore.SettingsError, match="no part 'flows'; there are flow, opf"):
        opfcore.compile_kernels(parts=["flows"])
