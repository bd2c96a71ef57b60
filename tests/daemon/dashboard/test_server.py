"""The dashboard as any program sees it: who is let in, and what a page is sent."""

import asyncio
import re
import signal
import socket
from urllib.parse import urlsplit

import aiohttp
import numpy as np
import pytest

from operators.rig import MINE, MINE_ALARM, PATIENCE_S, changes, opfd_here, running_dashboard, unpack
from opfd.dashboard.routes import STATIC

ACK = {"command": "ack", "alarm": MINE_ALARM}
TOKEN = "a-lasting-token-0123456789"


def in_session(action):
    async def run():
        async with asyncio.timeout(PATIENCE_S), aiohttp.ClientSession() as session:
            return await action(session)

    return asyncio.run(run())


def request(method, url, **options):
    async def send(session):
        async with session.request(method, url, **options) as response:
            await response.read()
            return response

    return in_session(send)


def command(site, body=ACK, **changes):
    headers = {"Origin": site.origin, "Authorization": f"Bearer {site.token}"} | changes
    headers = {name: value for name, value in headers.items() if value is not None}
    content = {"data": body} if isinstance(body, bytes) else {"json": body}
    return request("POST", f"{site.origin}/command", headers=headers, **content).status


def socket_status(origin, **headers):
    async def connect(session):
        try:
            async with session.ws_connect(f"{origin}/live", headers=headers):
                return 101
        except aiohttp.WSServerHandshakeError as refusal:
            return refusal.status

    return in_session(connect)


async def read_until(page, is_enough):
    parts = {}
    while not is_enough(parts):
        for part in await changes(page):
            parts |= unpack(part)
    return parts


def mine_load(parts):
    return parts.get("state") and parts["state"]["loads"]["p_mw"][MINE - 1]


def test_the_page_needs_nothing_from_elsewhere_and_may_load_nothing_from_there(read_only_site):
    response = request("GET", read_only_site.url)
    assert response.status == 200
    assert "default-src 'none'" in response.headers["Content-Security-Policy"]
    assert "unsafe" not in response.headers["Content-Security-Policy"]
    sources = [path for path in STATIC.rglob("*") if path.suffix in (".html", ".js", ".css")]
    assert len(sources) > 3
    assert [path for path in sources if re.search(r"https?://|innerHTML", path.read_text())] == []


def test_a_command_with_the_token_and_the_right_origin_reaches_the_daemon(grid, site):
    grid.overload_mine()
    assert command(site) == 204
    assert grid.alarms()[MINE_ALARM]["acknowledged"]


@pytest.mark.parametrize(
    ("changes", "status"),
    [
        ({"Authorization": None}, 401),
        ({"Authorization": "Bearer "}, 401),
        ({"Authorization": "Bearer wrong-tökén"}, 401),
        ({"Origin": None}, 403),
        ({"Origin": "null"}, 403),
        ({"Origin": "http://other.example"}, 403),
        ({"Origin": "http://127.0.0.1:1"}, 403),
        ({"Origin": "http://other.example", "Host": "other.example"}, 403),
    ],
)
def test_any_other_command_changes_nothing(grid, site, changes, status):
    grid.send()
    assert command(site, {"command": "mode", "mode": "closed_loop"}, **changes) == status
    assert grid.ask("status")["status"]["mode"] == "advisory"


@pytest.mark.parametrize(
    ("body", "status"),
    [
        (b"", 400),
        (b'{"command": "\xff"}', 400),
        ([], 400),
        ({"command": "reload"}, 400),
        (ACK | {"time": 0}, 400),
        ({"command": "ack", "alarm": "x" * 5000}, 413),
        ({"command": "ack", "alarm": "no_such_alarm"}, 409),
        ({"command": "shelve", "alarm": MINE_ALARM}, 409),
    ],
)
def test_a_bad_command_is_refused(site, body, status):
    assert command(site, body) == status


def test_it_is_read_only_unless_commands_are_switched_on(grid, read_only_site):
    grid.overload_mine()
    assert read_only_site.token == ""
    assert command(read_only_site) == 403
    assert not grid.alarms()[MINE_ALARM]["acknowledged"]


def test_another_site_cannot_read_through_the_operator_s_browser(read_only_site):
    origin = read_only_site.origin
    assert socket_status(origin, Origin=origin) == 101
    assert socket_status(origin, Origin="http://other.example") == 403
    assert socket_status(origin, Origin="http://other.example", Host="other.example") == 403
    assert request("GET", origin, headers={"Host": "127.0.0.1.other.example"}).status == 403
    assert request("GET", origin, headers={"Host": "localhost:8000"}).status == 200  # as through a tunnel


def test_beyond_loopback_reading_needs_the_token_too(grid):
    with running_dashboard(grid.endpoints, "--allow-commands", http="0.0.0.0:0") as printed:
        site = printed._replace(url=f"http://127.0.0.1:{urlsplit(printed.url).port}/?token={printed.token}")
        for path in ("/", "/?token=wrong", "/static/main.js", "/live"):
            assert request("GET", site.origin + path).status == 401
        assert socket_status(site.origin) == 401
        [cookie] = request("GET", site.url).cookies.values()
        assert cookie["httponly"]
        assert socket_status(site.origin, Cookie=f"{cookie.key}={cookie.value}") == 101
        assert command(site, Authorization=None, Cookie=f"{cookie.key}={cookie.value}") == 401
        assert command(site, Authorization=f"Bearer {cookie.value}") == 401


def test_behind_a_proxy_its_origin_is_taken_and_the_token_is_needed(grid, tmp_path):
    (tmp_path / "token").write_text(f"{TOKEN}\r\n", encoding="utf-16")
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    flags = "--origin", "https://Grid.example:443/", "--token-file", tmp_path / "token"
    with running_dashboard(grid.endpoints, *flags, http=address) as site:
        assert site.url == "https://grid.example/"
        assert socket_status(f"http://{address}", Origin=site.origin) == 401
        assert socket_status(f"http://{address}", Origin=site.origin, Authorization=f"Bearer {TOKEN}") == 101
        site.child.process.send_signal(signal.SIGINT)
        assert site.child.process.wait(PATIENCE_S) == 0


def test_a_late_page_is_sent_the_daemon_s_present_figures(grid, site):
    state = grid.send(loads={"bus": [MINE], "p_mw": [11.0]})

    async def join(session):
        async with session.ws_connect(f"{site.origin}/live") as page:
            return await read_until(page, lambda parts: mine_load(parts) == 11)

    parts = in_session(join)
    assert parts["network"]["buses"]["name"][MINE - 1] == "Dale Head Mine"
    np.testing.assert_allclose(parts["state"]["buses"]["vm_pu"], state["buses"]["vm_pu"], rtol=1e-6)
    np.testing.assert_allclose(parts["state"]["gens"]["p_mw"], state["gens"]["p_mw"], rtol=1e-6)
    flows = state["branches"]
    ends = [np.hypot(flows[f"p_{end}_mw"], flows[f"q_{end}_mvar"]) for end in ("from", "to")]
    np.testing.assert_allclose(parts["state"]["branches"]["s_mva"], np.maximum(*ends), rtol=1e-6)


def test_a_slow_page_skips_to_the_present_and_holds_no_other_back(grid, site):
    async def race(session):
        async with (
            session.ws_connect(f"{site.origin}/live") as slow,
            session.ws_connect(f"{site.origin}/live") as quick,
        ):
            await changes(slow)
            for load_mw in (9.0, 10.0, 11.5):
                grid.send(loads={"bus": [MINE], "p_mw": [load_mw]})
                await read_until(quick, lambda parts, wanted=load_mw: mine_load(parts) == wanted)
            return [unpack(part) for part in await changes(slow)]

    assert [mine_load(part) for part in in_session(race) if "state" in part] == [11.5]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--http", "5680"], "write HOST:PORT"),
        (["--http", "127.0.0.1:70000"], "write HOST:PORT"),
        (["--origin", "grid.example"], "is not an origin"),
        (["--token-file", "short"], "at least 16"),
        (["--token-file", "absent"], "absent"),
    ],
)
def test_a_mistaken_option_is_explained(tmp_path, monkeypatch, capsys, shared_grid, flags, words):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "short").write_text("secret")
    assert opfd_here("dashboard", "--http", "127.0.0.1:0", *shared_grid.endpoints.flags, *flags) == 2
    assert words in capsys.readouterr().err


def test_a_port_in_use_is_explained(capsys, shared_grid, site):
    assert opfd_here("dashboard", "--http", urlsplit(site.url).netloc, *shared_grid.endpoints.flags) == 2
    assert "in use" in capsys.readouterr().err
