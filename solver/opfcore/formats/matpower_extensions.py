"""Names whatever a MATPOWER case holds beyond the network model, so that nothing is dropped in silence.

What MATPOWER itself would obey is refused. What it obeys only on request gets a warning.
"""

import re
from collections.abc import Mapping
from typing import Any

from opfcore.formats.draft import some
from opfcore.model.network_checks import Finding

_REFUSED = {
    "user constraints": "A l u user_constraints",
    "user costs": "N Cw H fparm user_costs",
    "user variables": "z0 zl zu",
    "callback functions": "userfcn",
    "a DC grid": "dcbus dcconv dcbranch busdc convdc branchdc",
    "a three-phase network": "bus3p buslink",
    "switches": "switch",
    "storage": "storage",
}
_NOT_ENFORCED = {
    "reserves": "reserve requirements",
    "softlims": "prices for exceeding limits",
    "dclinecost": "costs of DC lines",
}
_READ = (
    "version baseMVA bus gen branch gencost dcline if "
    "bus_name gen_name branch_name dcline_name bus_coordinates"
)
_DESCRIPTIVE = "areas gentype genfuel name description source_type source_version"
_RESULTS = "f success et iterations order om x mu var lin nln nle nli qdc nlc cost raw g dg"
_HARMLESS = {*_READ.split(), *_DESCRIPTIVE.split(), *_RESULTS.split()}


def review_extensions(case: Mapping[str, Any]) -> tuple[list[Finding], list[str]]:
    """The errors and the warnings."""
    given = {str(key).split(".")[0]: str(key) for key, value in case.items() if not _is_empty(value)}
    errors, warnings = [], []
    for what, keys in _REFUSED.items():
        if found := [given.pop(key) for key in keys.split() if key in given]:
            text = f"the case has {what} ({', '.join(found)}), which cannot be represented"
            errors.append(Finding(f"{text}; remove that to solve the rest", found[0]))
    warnings += [f"{what} ({key}) are ignored" for key, what in _NOT_ENFORCED.items() if given.pop(key, None)]
    unknown = [key for key in given if key not in _HARMLESS and not isinstance(case[given[key]], str)]
    if unknown:
        names = [re.sub(r"\W", "?", key[:40]) for key in unknown]
        warnings.append(f"these fields of the case are not known, and are ignored: {some(names)}")
    return errors, warnings


def _is_empty(value: Any) -> bool:
    return value is None or 0 in getattr(value, "shape", ()) or (isinstance(value, list | dict) and not value)
