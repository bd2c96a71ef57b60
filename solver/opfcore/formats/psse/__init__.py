"""Reads PSS/E RAW files of revisions 29 to 35.

`records` splits the text into sections of records with named fields. The other modules turn
those into the model's elements.
"""

from functools import partial

from opfcore.formats.assembly import Assembly
from opfcore.formats.draft import Draft
from opfcore.formats.psse import converters, elements, units
from opfcore.formats.psse.records import split
from opfcore.formats.psse.transformers import Transformers


def read(text: str, source: str, name: str) -> Draft:
    file = split(text, source)
    assembly = Assembly(file.base_mva)
    transformers = Transformers()
    add_line = partial(elements.add_line, jumper_x_pu=file.jumper_x_pu)
    for section, add in (
        ("bus", elements.add_bus),
        ("load", elements.add_load),
        ("fixed shunt", elements.add_fixed_shunt),
        ("switched shunt", elements.add_switched_shunt),
        ("generator", units.add_generator),
        ("branch", add_line),
        ("switching device", add_line),
        ("impedance correction", transformers.add_correction),
        ("transformer", transformers.add),
        ("two-terminal DC line", converters.add_thyristor_line),
        ("VSC DC line", converters.add_vsc_line),
        ("FACTS device", units.add_facts_device),
        ("multi-terminal DC line", elements.refuse_in_service),
        ("induction machine", elements.refuse_in_service),
    ):
        remaining = file.sections.get(section, [])[::-1]
        file.sections.pop(section, None)
        while remaining:  # each record is freed once it is read
            records = remaining.pop()
            with assembly.element(f"{section} {records[0].identity()}", records[0].line):
                add(assembly, *records)
    units.share_within_plants(assembly.gens)
    return assembly.draft(name, file.warnings)
