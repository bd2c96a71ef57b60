import asyncio
import json
import stat

import aiohttp
import pytest
from zmq.auth import load_certificate

from operators.rig import PATIENCE_S, changes, opfd, opfd_here, running_dashboard, unpack
from opfd.simulation.launch import running_daemon


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keygen") / "keys"
    for words in (["server"], ["wall", "--role", "query"], ["alice", "--role", "command", "--role", "feed"]):
        assert opfd_here("keygen", *words, "--keys", folder) == 0
    return folder


def flags(keys, name):
    return "--key", keys / f"{name}.key_secret", "--server-key", keys / "server.key"


def test_a_secret_is_its_owner_s_alone_and_only_the_public_half_is_listed(keys):
    public, secret = load_certificate(keys / "alice.key_secret")
    assert secret
    assert stat.S_IMODE((keys / "alice.key_secret").stat().st_mode) == 0o600
    assert {path.parent.name: load_certificate(path) for path in keys.glob("*/alice*")} == {
        "command": (public, None),
        "feed": (public, None),
    }


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["server"], "exists already"),
        (["alice", "--role", "read"], "exists already"),
        (["bob", "--role", "admin"], "is not a role"),
        (["../bob"], "is not a key's name"),
        (["server", "--role", "feed"], "has no role"),
    ],
)
def test_a_mistake_is_explained_and_changes_nothing(keys, capsys, arguments, words):
    def contents():
        return {path: path.is_file() and path.read_bytes() for path in keys.parent.rglob("*")}

    before = contents()
    assert opfd_here("keygen", *arguments, "--keys", keys) == 2
    assert contents() == before
    assert words in capsys.readouterr().err


def test_the_keys_let_each_tool_do_what_its_role_allows(keys):
    async def see_state(site):
        async with asyncio.timeout(PATIENCE_S), aiohttp.ClientSession() as session:
            page = await session.ws_connect(f"{site.origin}/live")
            while not (
                states := [state for part in await changes(page) if (state := unpack(part).get("state"))]
            ):
                pass
            return states[0]

    with running_daemon("demo", "--keys", str(keys)) as daemon:
        bus = daemon.endpoints.flags
        assert opfd_here("ctl", "mode", "advisory", *bus, *flags(keys, "alice")) == 0
        assert opfd_here("ctl", "mode", "advisory", *bus, *flags(keys, "wall")) == 1
        assert opfd_here("ctl", "status", *bus, "--timeout", "0.3") == 6
        watched = opfd("watch", "--topic", "status", "--count", "1", *bus, *flags(keys, "wall"))
        assert json.loads(watched.stdout)["ready"]
        with running_dashboard(daemon.endpoints, *flags(keys, "wall")) as site:
            assert len(asyncio.run(see_state(site))["buses"]["vm_pu"]) == 30
