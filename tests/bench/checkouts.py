"""Runs another checkout or revision of opfd with this interpreter, so that only opfd's code differs."""

import os
import subprocess
from pathlib import Path

from bench.page import SAVED
from peers.published import CHECKOUT


def environments(other):
    """For a process of this checkout, and one of the `other`: a folder, or a revision in git."""
    folder = CHECKOUT / other  # an absolute path stands as it is
    if not (folder / "solver").is_dir():
        git = ["git", "-C", CHECKOUT]
        commit = subprocess.check_output([*git, "rev-parse", "--verify", f"{other}^{{commit}}"], text=True)
        folder = SAVED / "revisions" / commit.strip()
        folder.mkdir(parents=True, exist_ok=True)
        archive = subprocess.check_output([*git, "archive", folder.name, "solver", "daemon"])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return [_environment(root) for root in (CHECKOUT, folder)]


def _environment(root):
    paths = os.pathsep.join(str(Path(root, name).resolve()) for name in ("solver", "daemon"))
    return os.environ | {"PYTHONPATH": paths}
