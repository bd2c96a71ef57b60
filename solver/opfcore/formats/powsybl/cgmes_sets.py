"""Tells which CGMES files belong together, by their names and by what their headers depend on."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from opfcore.errors import CaseError
from opfcore.formats.draft import some

# A word of each profile's URI. A file of equipment lists several, so the order counts.
_PROFILES = {
    "EQ_BD": "EquipmentBoundary",
    "TP_BD": "TopologyBoundary",
    "EQ": "Equipment",
    "SSH": "SteadyStateHypothesis",
    "TP": "Topology",
    "SV": "StateVariables",
    "GL": "GeographicalLocation",
}
_PROFILE_IN_NAME = re.compile(r"(?<![A-Za-z])(?:EQ|SSH|TP|SV|GL)(?![A-Za-z])", re.IGNORECASE)


class Header(NamedTuple):
    id: str
    profile: str  # empty if it is none that is used
    needs: frozenset[str]
    authority: str

    @classmethod
    def of(cls, head: bytes) -> "Header":
        text = head.decode(errors="replace").partition("</md:FullModel>")[0]

        def values(pattern: str) -> list[str]:
            return re.findall(pattern, text)

        uris = " ".join(values(r"Model\.profile>([^<]+)<"))
        return cls(
            id="".join(values(r"FullModel\s+rdf:about=[\"']([^\"']+)")),
            profile=next((profile for profile, word in _PROFILES.items() if word in uris), ""),
            needs=frozenset(values(r"Model\.DependentOn\s+rdf:resource=[\"']([^\"']+)")),
            authority="".join(values(r"Model\.modelingAuthoritySet>([^<]+)<")),
        )

    @property
    def is_boundary(self) -> bool:
        return self.profile.endswith("_BD")


def companions(given: Path, head: bytes, others: Mapping[Path, bytes]) -> list[Path]:
    """The rest of one file's set, among the files beside it. Each is given with its first bytes."""
    headers = {path: header for path, data in others.items() if (header := Header.of(data)).profile}
    chosen = {given: Header.of(head)}

    def take(paths: Iterable[Path]) -> None:
        while new := {path: headers[path] for path in paths if path not in chosen}:
            chosen.update(new)
            paths = needed()

    def needed() -> list[Path]:
        needs = {need for header in chosen.values() for need in header.needs}
        return [path for path, header in headers.items() if header.id in needs]

    stem = _PROFILE_IN_NAME.sub("", given.name)
    take([*needed(), *(path for path in headers if _PROFILE_IN_NAME.sub("", path.name) == stem)])
    for profile in _PROFILES:
        if any(header.profile == profile for header in chosen.values()):
            continue
        found = [path for path, header in headers.items() if header.profile == profile]
        if not profile.endswith("_BD"):
            own = {header.id for header in chosen.values() if not header.is_boundary}
            state = {header.id for header in chosen.values() if header.profile == "SSH"}
            other_states = {header.id for header in headers.values() if header.profile == "SSH"} - state
            found = [path for path in found if headers[path].needs & own]
            found = [path for path in found if not headers[path].needs & other_states]
        if len({headers[path].id for path in found}) == 1:
            take(found)
        elif found and profile == "SSH":
            raise _several_states(str(given), [path.name for path in found])
    return [path for path in chosen if path != given]


def require_one_state(source: str, files: Sequence[tuple[str, bytes]]) -> None:
    """pypowsybl would mix several operating points of one network, or read one that has none."""
    headers = [(name, Header.of(head)) for name, head in files]
    profiles = {header.profile for _, header in headers}
    for profile, what in (("EQ", "the equipment"), ("SSH", "the loads and setpoints")):
        if any(profiles) and profile not in profiles:
            raise CaseError(f"{source}: the CGMES set has no {profile} file, which gives {what}")
    states: dict[object, list[str]] = {}
    for name, header in headers:
        if header.profile == "SSH":
            states.setdefault((header.authority, header.needs), []).append(name)
    for names in states.values():
        if len(names) > 1:
            raise _several_states(source, names)


def lacks_a_file(heads: Iterable[bytes]) -> bool:
    headers = [Header.of(head) for head in heads]
    return not {need for header in headers for need in header.needs} <= {header.id for header in headers}


def _several_states(source: str, names: Sequence[str]) -> CaseError:
    return CaseError(f"{source} has several operating points, so give one of these files: {some(names)}")
