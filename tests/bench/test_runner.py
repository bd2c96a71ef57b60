"""The runner reports a miss as a miss, and touches only the marked sections of the page."""

import math
import re
from pathlib import Path

from bench import page
from bench.tables import Table, at_least, at_most, within


def test_a_figure_beyond_its_target_or_not_a_number_is_shown_and_counted_as_missed():
    cells = [at_least(99, 100), at_least(100, 100), within(-2e-4, 1e-4), at_most(math.nan, 1)]
    table = Table("example", list("abcd"), [cells])
    assert table.missed == 3
    assert "| **99 (missed)** | 100 | **-2.0e-04 (missed)** | **nan (missed)** |" in table.markdown()


def test_saved_tables_replace_their_own_sections_and_nothing_else(tmp_path):
    text = (
        "Before\n<!-- table one -->\nstale\n<!-- end -->\nBetween\n<!-- table two -->\nkept\n<!-- end -->\n"
    )
    path = tmp_path / "page.md"
    path.write_text(text)
    page.save(Table("one", ["Case"], [["fresh"]]), "cold --count 3", tmp_path)
    for _ in range(2):
        assert page.fill(path, tmp_path) == ["one"]
    table = '| Case |\n| --- |\n| fresh |\n\n`make bench ARGS="cold --count 3"`'
    assert path.read_text() == text.replace("stale", table)


def test_every_table_on_the_page_comes_from_a_benchmark():
    sources = "".join(path.read_text() for path in Path(__file__).parent.glob("*.py"))
    tables = re.findall(r"<!-- table (\w+) -->", page.PAGE.read_text(encoding="utf-8"))
    assert len(tables) > 3
    assert [name for name in tables if f'"{name}"' not in sources] == []
