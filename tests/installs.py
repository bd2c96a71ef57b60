"""Installs opfd outside the checkout, as a user would, and runs it there."""

import os
import shutil
import stat
import subprocess
import sys
import sysconfig
from pathlib import Path

import opfcore
from opfcore import kernel_cache
from opfd.simulation.launch import FREE_PORTS

CHECKOUT = Path(__file__).resolve().parents[1]
TIMEOUT_S = 900  # compiling, on a busy machine

_SOURCES = ("pyproject.toml", "README.md", ".gitignore", "solver", "daemon")


def copy_sources(folder):
    """A new repository of the checkout's present sources, committed or not."""
    repository = folder / "repository"
    repository.mkdir()
    for source in (CHECKOUT / name for name in _SOURCES):
        (shutil.copytree if source.is_dir() else shutil.copy)(source, repository / source.name)
    identity = ["-c", "user.name=opfd", "-c", "user.email=opfd@example.invalid", "-c", "commit.gpgsign=false"]
    for command in (["init"], ["add", "."], [*identity, "commit", "-m", "Add the sources"]):
        _check("git", "-C", repository, *command)
    return repository


def git_url(repository):
    return f"git+{repository.as_uri()}"


def wheel(repository):
    _check(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", repository / "dist", repository)
    return next(repository.glob("dist/opfd-*.whl"))


class Install:
    """A new virtual environment with `requirement` in it, and a user whose home is `home`.

    With `borrow`, the dependencies are this interpreter's. Else pip installs those that opfd declares.
    """

    def __init__(self, folder, requirement, home, *, borrow):
        self.folder, self.home = folder, home
        _check(sys.executable, "-m", "venv", "--without-pip", folder)
        pip = [sys.executable, "-m", "pip", "--python", folder / "bin" / "python"]
        # With no bytecode either, the packages' files stay as they were built.
        _check(*pip, "install", *["--no-deps", "--no-compile"] * borrow, requirement)
        self.site = next(folder.glob("lib/python*/site-packages"))
        if borrow:
            # Path files in a borrowed folder are not read, so an editable install there stays unseen.
            theirs = {sysconfig.get_path(name) for name in ("purelib", "platlib")}
            (self.site / "borrowed.pth").write_text("\n".join(theirs))
        home.mkdir(exist_ok=True)

    def run(self, program, *arguments):
        environment = {"HOME": str(self.home), "PATH": os.defpath, "LANG": "C.UTF-8"}
        command = [self.folder / "bin" / program, *arguments]
        return subprocess.run(
            command, cwd=self.home, env=environment, capture_output=True, text=True, timeout=TIMEOUT_S
        )

    def demo(self):
        return self.run("opfd", "demo", "--ticks", "10", "--http", "127.0.0.1:0", *FREE_PORTS.flags)

    def borrow_kernels(self):
        """Fill the user's cache with this checkout's kernels."""
        opfcore.compile_kernels()
        for name, module in list(sys.modules.items()):
            if name.startswith("opfcore.") and {"kernel", "allocating_kernel"} & vars(module).keys():
                compiled = kernel_cache._cache_folder(name)
                shutil.copytree(compiled, self.home / ".cache" / "opfd" / compiled.name, dirs_exist_ok=True)

    def files(self):
        """The content of each file of the two packages. Python's own bytecode is left out."""
        return {
            str(path.relative_to(self.site)): path.read_bytes()
            for path in self._paths()
            if path.is_file() and path.suffix != ".pyc"
        }

    def make_read_only(self):
        for path in self._paths():
            path.chmod(path.stat().st_mode & ~(stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH))

    def _paths(self):
        packages = [self.site / "opfcore", self.site / "opfd"]
        return packages + [path for package in packages for path in package.rglob("*")]


def says_compiling(process):
    return "compiling" in (process.stdout + process.stderr).lower()


def _check(*command):
    done = subprocess.run(command, capture_output=True, text=True, timeout=TIMEOUT_S)
    if done.returncode:
        raise RuntimeError(f"{' '.join(map(str, command))} failed:\n{done.stdout}{done.stderr}")
