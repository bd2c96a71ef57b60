"""Reads CGMES, UCTE, XIIDM and RAWX. pypowsybl parses them, and its data frames fill an assembly."""

from collections.abc import Mapping
from dataclasses import replace

from opfcore.formats.assembly import Assembly
from opfcore.formats.draft import Draft
from opfcore.formats.powsybl import branches, injections, omissions
from opfcore.formats.powsybl.frames import load
from opfcore.formats.powsybl.substations import Substations
from opfcore.formats.size_limits import require_counts

_BASE_MVA = 100.0  # the files are in ohms and siemens


def read(files: Mapping[str, bytes], source: str, name: str) -> Draft:
    """`files` has the content of each file of the case, by its name."""
    frames = load(files, source)
    require_counts(source, **{kind.lower().replace("_", " ") + "s": n for kind, n in frames.counts().items()})
    assembly = Assembly(_BASE_MVA)
    substations = Substations(assembly, frames, source)
    boundaries = branches.add_branches(substations)
    injections.add_injections(substations, boundaries)
    omissions.name_omissions(assembly, frames, files)
    draft = assembly.draft(name, frames.warnings)
    return replace(draft, network=replace(draft.network, names_by_id=frames.names_by_id or None))
