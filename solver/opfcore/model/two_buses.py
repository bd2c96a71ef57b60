"""The least network that takes a solver through all its kernels, for warm-ups."""

import numpy as np

from opfcore.model.costs import Polynomial
from opfcore.model.network import Branches, Buses, BusKind, Gens, Interface, Network


def two_buses() -> Network:
    one, two, yes = np.ones(1), np.ones(2), np.ones(1, dtype=bool)
    buses = Buses(
        id=np.array([1, 2]), kind=np.array([BusKind.SLACK, BusKind.LOAD]), area=np.array([1, 1]),
        p_load_mw=50 * two, q_load_mvar=10 * two, g_shunt_mw=0 * two, b_shunt_mvar=0 * two,
        vm_pu=two, va_deg=0 * two, base_kv=0 * two, vm_min_pu=0.9 * two, vm_max_pu=1.1 * two,
    )  # fmt: skip
    gens = Gens(
        bus=np.array([1]), in_service=yes, p_mw=0 * one, q_mvar=0 * one, vm_pu=one,
        cost=(Polynomial((0.0, 20.0)),),
        p_min_mw=0 * one, p_max_mw=200 * one, q_min_mvar=-100 * one, q_max_mvar=100 * one,
    )  # fmt: skip
    branches = Branches(
        from_bus=np.array([1]), to_bus=np.array([2]), in_service=yes, is_transformer=~yes,
        r_pu=0.01 * one, x_pu=0.1 * one, b_pu=0 * one, tap=one, shift_deg=0 * one,
        rate_mva=100 * one, angle_min_deg=-30 * one, angle_max_deg=30 * one,
    )  # fmt: skip
    line = Interface(name="line", branches=(1,), max_mw=90.0)
    return Network(
        name="two buses", base_mva=100.0, buses=buses, gens=gens, branches=branches, interfaces=(line,)
    )
