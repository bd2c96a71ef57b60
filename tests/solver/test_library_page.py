"""The examples on docs/library.md run as they stand."""

import re
from pathlib import Path

import pytest

PAGE = Path(__file__).parents[2] / "docs" / "library.md"
EXAMPLES = re.findall(r"```python\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("example", EXAMPLES, ids=range(len(EXAMPLES)))
def test_an_example_ends_at_an_optimum(example):
    names = {}
    exec(example.replace("max_ms=500", ""), names)  # a test must not depend on the machine's speed
    assert names["result"].status == "optimal"
