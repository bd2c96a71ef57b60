"""Tables as aligned text. No cell is ever cut or wrapped, so a figure reads the same in any terminal."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import typer
from numpy.typing import NDArray
from rich.cells import cell_len

from opfd.logs import printable

SHORT_TABLE = 40  # rows that are shown whole
NOTABLE_ROWS = 15  # of a longer table, unless all are asked for


class TextTable(NamedTuple):
    title: str
    header: Sequence[str]  # a name that begins with "<" is that of a column of text, set to the left
    rows: Sequence[Sequence[str]]
    note: str = ""


def show(table: TextTable) -> None:
    """Print the table, leaving out columns in which every cell is empty."""
    if not table.rows:
        return
    columns = []
    for name, *cells in zip(table.header, *table.rows, strict=True):
        if any(cells):
            texts = [name.removeprefix("<"), *map(printable, cells)]
            width = max(map(cell_len, texts))
            gaps = (" " * (width - cell_len(text)) for text in texts)
            columns.append(
                [text + gap if name[0] == "<" else gap + text for text, gap in zip(texts, gaps, strict=True)]
            )
    header, *lines = ("  ".join(cells).rstrip() for cells in zip(*columns, strict=True))
    typer.secho(f"\n{table.title}", bold=True)
    typer.secho(header, dim=True)
    typer.echo("\n".join([*lines, table.note] if table.note else lines))


def chosen_rows(every_row: bool, ranked: NDArray[np.intp], which: str) -> tuple[list[int], str]:
    """The rows to show, in file order, and a note if they are not all."""
    if every_row or len(ranked) <= SHORT_TABLE:
        return list(range(len(ranked))), ""
    note = f"The {NOTABLE_ROWS} {which}, of {len(ranked):,}; --all shows every row."
    return sorted(ranked[:NOTABLE_ROWS].tolist()), note


def figure(value: float, decimals: int) -> str:
    """With thousands separated, and no minus sign on a zero."""
    return f"{value:z,.{decimals}f}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
