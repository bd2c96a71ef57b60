"""Names what a file has that is not carried over, whether pypowsybl drops it or the model lacks it."""

import json
import re
from collections.abc import Iterator, Mapping
from html import unescape

from opfcore.formats.assembly import Assembly, ElementError
from opfcore.formats.powsybl.frames import Frames

_DC_GRID = ("DC_NODE", "DC_LINE", "VOLTAGE_SOURCE_CONVERTER", "LINE_COMMUTATED_CONVERTER")
_TABLES = {
    "grounds": ("ground", "it is ignored"),
    "voltage_angle_limits": ("voltage angle limit", "it is not enforced"),
    "overload_management_systems": ("overload management system", "it is not run"),
}
_EXTENSIONS = {
    "hvdcAngleDroopActivePowerControl": ("HVDC line", "enabled", "it keeps its target_p, without its droop"),
    "standbyAutomaton": ("compensator", "id", "its standbyAutomaton, with its b0, is ignored"),
}
# A load's model that is not constant power, which no frame shows.
_LOAD_MODEL = re.compile(
    r'<iidm:load id="([^"]*)"[^>]*[^/]>(?:(?!</iidm:load>).)*?<iidm:(\w+Model) ([^>]*)>', re.S
)
_DEPENDENCE = re.compile(r'\b(?:n|c[12])[pq]="(?!-?0\.0")')

# RAWX tables that pypowsybl passes over, and the type of element that a row becomes if it does not.
_RAWX_ELEMENTS = {
    "sysswd": None,
    "ntermdc": None,
    "indmach": None,
    "gne": None,
    "facts": "STATIC_VAR_COMPENSATOR",
    "vscdc": "HVDC_LINE",
}
# RAWX fields that it passes over, with the value at which that makes no difference.
_RAWX_FIELDS = {
    "generator": {"rmpct": 100, "wmod": 0},
    "load": {"dgenm": 0},
    "transformer": {"tab1": 0, "tab2": 0, "tab3": 0},
}


def name_omissions(assembly: Assembly, frames: Frames, files: Mapping[str, bytes]) -> None:
    for label, text in _ignored(frames):
        with assembly.element(label, label):
            assembly.note(text)
    if any(kind in _DC_GRID for kind in frames.counts()):
        with assembly.element("the DC grid", 0):
            raise ElementError("of DC nodes and converters cannot be represented; an HVDC line can")
    if frames.is_rawx:
        _name_in_rawx(assembly, frames, *files.values())


def _ignored(frames: Frames) -> Iterator[tuple[str, str]]:
    for table, (kind, text) in _TABLES.items():
        for row in frames.rows(table):
            if getattr(row, "connected", True) and getattr(row, "enabled", True):
                yield f"{kind} {getattr(row, 'name', row.id)}", text
    for name, (kind, column, text) in _EXTENSIONS.items():
        yield from (
            (f"{kind} {key}", text) for key, row in frames.extension(name).items() if getattr(row, column)
        )
    xiidm = frames.as_xiidm()
    loads = frames.by_id("loads")
    for key, model, values in _LOAD_MODEL.findall(xiidm):
        if _DEPENDENCE.search(values):
            yield f"load {loads[unescape(key)].name}", f"it draws constant power, without its {model}"
    if ":secondaryVoltageControl" in xiidm:
        yield "secondaryVoltageControl", "it is not run"


def _name_in_rawx(assembly: Assembly, frames: Frames, content: bytes) -> None:
    try:
        network = json.loads(content.decode(errors="replace").lstrip("\ufeff"))["network"]
        tables = {
            name: [dict(zip(network[name]["fields"], row, strict=False)) for row in network[name]["data"]]
            for name in (*_RAWX_ELEMENTS, *_RAWX_FIELDS, "twotermdc", "subswd")
            if name in network
        }
    except (ValueError, KeyError, TypeError, RecursionError):
        with assembly.element("the file", 0):
            raise ElementError("is not JSON with fields and data in each table") from None
        return
    if tables.get("subswd"):
        with assembly.element("table subswd", 0):
            assembly.note("substation data is ignored, as in a RAW file")
    counts = frames.counts()
    counts["HVDC_LINE"] -= len(tables.get("twotermdc", ()))
    for name, kind in _RAWX_ELEMENTS.items():
        if len(tables.get(name, ())) > (max(counts[kind], 0) if kind else 0):
            with assembly.element(f"table {name}", 0):
                raise ElementError("has rows that pypowsybl does not read; save the case as RAW")
    for name, fields in _RAWX_FIELDS.items():
        for field, neutral in fields.items():
            if any(row.get(field) not in (None, 0, neutral) for row in tables.get(name, ())):
                with assembly.element(f"{field} of table {name}", 0):
                    assembly.note("pypowsybl ignores it, where a RAW file would have it read")
