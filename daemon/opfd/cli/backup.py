"""`opfd backup`"""

from pathlib import Path
from typing import Annotated

import typer


def backup(
    state_dir: Annotated[Path, typer.Argument(metavar="DIR", help="The state folder.", show_default=False)],
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The backup to make.", show_default=False)],
) -> None:
    """Copy a state folder into one file, also while its daemon runs."""
    from opfd.service.backup import back_up

    back_up(state_dir, file)
    print(f"Backed up {state_dir} to {file}.")
