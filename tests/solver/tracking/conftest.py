import pytest

import opfcore
from casefiles import five_bus
from peers import published


@pytest.fixture
def ring():
    return opfcore.from_pypower(five_bus())


@pytest.fixture(scope="session")
def case118():
    return published.read("case118_ieee")
