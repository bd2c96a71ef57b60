"""AC optimal power flow by the method of Dommel and Tinney (1968), fast enough to track a live grid.

The names listed here are the whole public interface; the modules behind them may change. Each is imported
when it is first used, so a program that solves nothing loads no compiler.
"""

from typing import TYPE_CHECKING

from opfcore.lazy import lazy_names

if TYPE_CHECKING:
    from opfcore.errors import CaseError, InputError, SettingsError
    from opfcore.estimation.estimator import Estimator, estimate
    from opfcore.estimation.meters import Meters
    from opfcore.estimation.result import BadReading, Estimate
    from opfcore.formats import CaseReport, case_content, check_case, from_pypower, read_case, write_case
    from opfcore.formats.files import read_text
    from opfcore.grid.loads import loads_at
    from opfcore.model.costs import PiecewiseLinear, Polynomial
    from opfcore.model.limits import LIMIT_KINDS
    from opfcore.model.live_fields import LIVE_FIELDS
    from opfcore.model.names import Names
    from opfcore.model.network import (
        Branches,
        Buses,
        BusKind,
        DcLines,
        Gens,
        InjectionKind,
        Interface,
        Loads,
        Network,
        SwitchedShunts,
        Switches,
        SwitchPlace,
        TapRanges,
        ZipShares,
    )
    from opfcore.model.settings import (
        DcLine,
        MoveCost,
        MoveLimit,
        OutageGroup,
        Penalty,
        Prices,
        Security,
        Settings,
        Shifter,
        Shunt,
        Step,
        Tap,
        Tie,
        Unit,
        UnitCost,
    )
    from opfcore.model.settings_checks import check_settings, resolve_settings, with_costs, with_interfaces
    from opfcore.model.working_network import working_base
    from opfcore.opf.contingencies import contingencies
    from opfcore.opf.tracker import Tracker, solve
    from opfcore.powerflow.power_flow import power_flow
    from opfcore.problem.objective import ObjectiveValue, Variables
    from opfcore.results.parts import BindingLimit, Violation
    from opfcore.results.result import Result
    from opfcore.results.security import BindingPair, OutageViolation, SecurityResult
    from opfcore.security.analyser import Analyser
    from opfcore.security.lists import list_outages
    from opfcore.security.outages import Outage
    from opfcore.security.pairs.watch import Watch
    from opfcore.security.pairs.watched_pairs import WatchedPairs
    from opfcore.sensitivity.matrix import Response, Sensitivity
    from opfcore.sensitivity.operating_point import Control
    from opfcore.sensitivity.relief import Relief, find_relief
    from opfcore.warmup import compile_kernels
else:
    __getattr__, __dir__ = lazy_names(globals())

__all__ = [
    "LIMIT_KINDS",
    "LIVE_FIELDS",
    "Analyser",
    "BadReading",
    "BindingLimit",
    "BindingPair",
    "Branches",
    "BusKind",
    "Buses",
    "CaseError",
    "CaseReport",
    "Control",
    "DcLine",
    "DcLines",
    "Estimate",
    "Estimator",
    "Gens",
    "InjectionKind",
    "InputError",
    "Interface",
    "Loads",
    "Meters",
    "MoveCost",
    "MoveLimit",
    "Names",
    "Network",
    "ObjectiveValue",
    "Outage",
    "OutageGroup",
    "OutageViolation",
    "Penalty",
    "PiecewiseLinear",
    "Polynomial",
    "Prices",
    "Relief",
    "Response",
    "Result",
    "Security",
    "SecurityResult",
    "Sensitivity",
    "Settings",
    "SettingsError",
    "Shifter",
    "Shunt",
    "Step",
    "SwitchPlace",
    "SwitchedShunts",
    "Switches",
    "Tap",
    "TapRanges",
    "Tie",
    "Tracker",
    "Unit",
    "UnitCost",
    "Variables",
    "Violation",
    "Watch",
    "WatchedPairs",
    "ZipShares",
    "case_content",
    "check_case",
    "check_settings",
    "compile_kernels",
    "contingencies",
    "estimate",
    "find_relief",
    "from_pypower",
    "list_outages",
    "loads_at",
    "power_flow",
    "read_case",
    "read_text",
    "resolve_settings",
    "solve",
    "with_costs",
    "with_interfaces",
    "working_base",
    "write_case",
]
