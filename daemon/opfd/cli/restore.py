"""`opfd restore`"""

from pathlib import Path
from typing import Annotated

import typer


def restore(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The backup.", show_default=False)],
    state_dir: Annotated[Path, typer.Argument(metavar="DIR", help="The state folder.", show_default=False)],
) -> None:
    """Put a backup into a state folder whose daemon is stopped."""
    from opfd.service import backup

    kept = backup.restore(file, state_dir)
    print(f"Restored {state_dir} from {file}." + (f" What was there is in {kept}." if kept else ""))
