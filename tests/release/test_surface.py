"""A program that was written against a release keeps working. Additions pass; nothing else does."""

from pathlib import Path

import pytest

from release import surface

RELEASES = sorted(folder.parent for folder in Path(__file__).parent.glob("stored/*/surface"))
PARTS = {
    "python": lambda release, folder: surface.python_facts(),
    "commands": lambda release, folder: surface.command_facts(),
    "configuration": lambda release, folder: surface.configuration_facts(),
    "bus": surface.bus_facts,
    "output": surface.output_facts,
}


def broken(released, present):
    """The facts that no longer hold, and what a released name has come to require."""
    gone = {f"gone: {fact}" for fact in released - present if surface.REQUIRES not in fact}
    demands = [fact.partition(surface.REQUIRES) for fact in present - released]
    return sorted(
        gone | {f"new: {name}{word}{what}" for name, word, what in demands if word and name in released}
    )


@pytest.mark.parametrize("part", PARTS)
@pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)
def test_the_released_surface_is_kept(release, part, tmp_path):
    released = set((release / "surface" / f"{part}.txt").read_text().splitlines())
    assert broken(released, set(PARTS[part](release, tmp_path))) == []


def test_a_loss_and_a_new_demand_are_breaks_but_an_addition_is_none():
    released = {"f", "f(a)", "f requires a", "f(b) = 1"}
    assert broken(released, released - {"f requires a"} | {"f(c) = 2", "g", "g requires x"}) == []
    assert broken(released, released - {"f(b) = 1"} | {"f requires b"}) == [
        "gone: f(b) = 1",
        "new: f requires b",
    ]
