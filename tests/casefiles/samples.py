"""For each format, a case that has every kind of element, with every column."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd

from casefiles import five_bus, pandapower_nets
from casefiles.pandapower_nets import EAST, FEATURES, WEST, put, tap

EVERY_FIELD_RAW = Path(__file__).parents[1] / "cases" / "every_field.raw"


def matpower_case():
    case = five_bus()
    case["gen"][1, 10:16] = 0, 200, -120, 120, -40, 60
    case["branch"][:, 11:13] = -30, 30
    case["dcline"] = np.array([[1, 4, 1, 20, 19, 2, 3, 1.04, 1.01, 0, 50, -10, 10, -15, 15, 0.5, 0.025]])
    for table, width in (("bus", 17), ("gen", 25), ("branch", 21), ("dcline", 23)):
        case[table] = np.pad(case[table], ((0, 0), (0, width - case[table].shape[1])))
    return case


@cache
def _pandapower_text():
    net = pandapower_nets.build("three_windings_with_mv_tap")
    for name in (
        *(
            "controllable_elements",
            "static_generators_and_a_store",
            "extended_ward",
            "ward",
            "dc_line",
            "motor",
        ),
        *(
            "shunts",
            "impedance",
            "line_open_at_one_end",
            "unbalanced_elements",
            "capability_curve",
            "tap_table",
        ),
    ):
        FEATURES[name](net)
    for table in (net.trafo, net.trafo3w):
        table.loc[1] = table.loc[0]
    put(
        net.trafo,
        **tap("hv") | tap("lv", "Ideal", percent=0, degree=1, prefix="tap2"),
        tap_dependency_table=False,
    )
    put(net.trafo3w, 1, tap_dependency_table=True, id_characteristic_table=0)
    entries = net.trafo_characteristic_table
    for side in ("hv", "mv", "lv"):
        entries[f"vk_{side}_percent"], entries[f"vkr_{side}_percent"] = (
            entries.vk_percent,
            entries.vkr_percent,
        )
    net["trafo_characteristic_table"] = entries[entries.step >= 2]
    put(net.shunt, 1, step_dependency_table=True, id_characteristic_table=0)
    net["shunt_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 0, "step": [0, 1], "p_mw": 0, "q_mvar": [0, 5]}
    )
    put(net.sgen, id_q_capability_characteristic=0, reactive_capability_curve=True)
    pp.create_sgen(net, WEST, 1, controllable=True, min_q_mvar=-2, max_q_mvar=2)
    put(net.dcline, max_p_mw=40)
    net.bus["zone"], net.bus["geo"] = 1, '{"type": "Point", "coordinates": [1, 2]}'
    pp.create_switch(net, WEST, EAST, "b", closed=False, z_ohm=1, in_ka=1)
    pp.create_gen(net, WEST, 5, min_q_mvar=-5, max_q_mvar=5)
    pp.create_pwl_cost(net, 0, "gen", [[0, 18, 25], [18, 60, 55]])
    pp.create_poly_cost(net, 0, "ext_grid", 40)
    whole = json.loads(pp.to_json(net))["_object"]
    used = [name for name in whole if hasattr(net[name], "columns") and len(net[name])]
    return json.dumps({name: json.loads(whole[name]["_object"]) for name in used})


def pandapower_tables():
    """Each has `columns`, `index` and `data`."""
    return json.loads(_pandapower_text())


def as_pandapower_json(tables):
    frames = {name: {"_class": "DataFrame", "_object": json.dumps(table)} for name, table in tables.items()}
    return json.dumps({"_class": "pandapowerNet", "_object": frames})
