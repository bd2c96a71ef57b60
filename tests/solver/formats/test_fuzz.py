"""Whatever is done to a case file, it ends in a network or in an error that names the file."""

import random

import pytest

import opfcore
from casefiles import FAULTS, as_script, samples
from casefiles.mutation import ROUNDS, mutated

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:::pandapower")

PROGRAM = """define_constants;
mpc.bus_name = {'A'; 'B'; 'C'; 'D'; 'E'};
scale = max(mpc.bus(:, BASE_KV))^2 / mpc.baseMVA;
if scale > 1
  mpc.branch(1:end, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) .* ones(5, 2) / sqrt(scale);
end
"""
CELLS = [None, 0, -1, 1, 3, 0.5, 1e308, -1e308, 1e-200, 10**400, float("inf"), "x", "lv", [], [[1]], {}, True]


def spoilt_script(rng):
    return mutated(as_script(samples.matpower_case()) + PROGRAM, rng)


def spoilt_raw(rng):
    return mutated(
        rng.choice([samples.EVERY_FIELD_RAW] * 3 + [FAULTS / "ic1_whole_case.raw"]).read_text(), rng
    )


def spoilt_json(rng):
    """Most changes to the text only break the JSON, so most are made to its cells."""
    tables = samples.pandapower_tables()
    if rng.random() < 0.2:
        return mutated(
            rng.choice([samples.as_pandapower_json(tables), (FAULTS / "spline_trafo.json").read_text()]), rng
        )
    for table in rng.sample(list(tables.values()), rng.choice([1, 3])):
        for _ in range(rng.choice([1, 3])):
            row = rng.choice([*table["data"] * 9, table["index"], table["columns"]])
            row[rng.randrange(len(row))] = rng.choice(CELLS)
    return samples.as_pandapower_json(tables)


@pytest.mark.parametrize(
    ("name", "spoil"), [("grid.m", spoilt_script), ("grid.raw", spoilt_raw), ("grid.json", spoilt_json)]
)
def test_a_mutated_case_is_read_or_refused(tmp_path, name, spoil):
    path, refused = tmp_path / name, 0
    for seed in range(ROUNDS):
        path.write_text(spoil(random.Random(seed)), encoding="utf-8")
        report = opfcore.check_case(path)
        assert report.errors or report.network, seed
        assert all(name in error or error.startswith("and ") for error in report.errors), seed
        assert not any("zero or out of range" in error for error in report.errors), seed  # it names no field
        refused += bool(report.errors)
    assert 0.1 < refused / ROUNDS < 0.95
