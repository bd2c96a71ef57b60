import ctypes.util
import os
import shutil

import pytest


@pytest.fixture
def libmodbus():
    if not (shutil.which("mbpoll") and ctypes.util.find_library("modbus")):
        is_ci = os.environ.get("OPFD_REQUIRE_BROWSER")
        (pytest.fail if is_ci else pytest.skip)("mbpoll and its libmodbus are not installed")


@pytest.fixture(params=["iec104", "modbus"])
def protocol(request):
    if request.param == "modbus":
        request.getfixturevalue("libmodbus")
    return request.param
