"""What twenty open pages cost the daemon, and how smoothly a large network moves on the page.

The pages run in one more process, receive all that a browser would, and draw nothing. Frames are timed in
headless Chromium at 1920 by 1080, with five ticks a second.
"""

import asyncio
import multiprocessing
import threading
import time
from contextlib import contextmanager

import aiohttp
import numpy as np

from bench.feed import Feed, encode, load_table, median_seconds, to_and_fro
from bench.options import progress
from bench.tables import Table, at_most, duration
from operators import chromium
from operators.rig import PATIENCE_S, changes, running_dashboard, wait_for
from opfd.simulation.launch import running_daemon
from peers import published, variants

PAGES = 20
ROUNDS = 5  # with and without, in turn, so that a drift of the machine falls on both
BLOCK_S = 2.0  # at the least: several pictures for each page
GESTURE_S = 4.0
LIVE_TICK_S = 0.2

# Sends one event in every frame, there and back, and returns the milliseconds between frames.
GESTURE = """
const [kind, seconds, done] = arguments;
const diagram = document.getElementById("diagram");
const { left, top, width, height } = diagram.getBoundingClientRect();
const times = [];
function frame(now) {
  times.push(now);
  const forth = (now - times[0]) % 2000 < 1000;
  const centre = { clientX: left + width / 2, clientY: top + height / 2 };
  const [deltaY, key] = [forth ? -20 : 20, (times.length + 4) % 16 < 8 ? "ArrowLeft" : "ArrowRight"];
  if (kind === "zoom") diagram.dispatchEvent(new WheelEvent("wheel", { deltaY, ...centre }));
  if (kind === "pan") diagram.dispatchEvent(new KeyboardEvent("keydown", { key }));
  if (now - times[0] < 1000 * seconds) requestAnimationFrame(frame);
  else done(times.slice(1).map((time, k) => time - times[k]));
}
requestAnimationFrame(frame);
"""
HAS_PICTURE = "return document.querySelector('#scale-shades').children.length && performance.now()"


def run(options):
    loads, frames = [], []
    for name in options.cases(["case1354_pegase", "case9241_pegase"]):
        network = published.read(name)
        walk = to_and_fro(variants.walk(network))
        with running_daemon(published.case_path(name)) as daemon, Feed(daemon) as feed:
            loads.append([name, *_cost_of_pages(daemon, feed, walk, options.pause_s)])
            if not chromium.MISSING:
                frames += [[name, *row] for row in _smoothness(daemon, feed, walk)]
    header = ["Case", "Tick, no dashboard", f"Tick, {PAGES} pages", "Slower by", "Sent to each page"]
    tables = [Table("dashboard_pages", header, loads)]
    if chromium.MISSING:
        progress(chromium.MISSING)
        return tables
    header = ["Case", "Operator", "Median frame", "95th percentile", "Longest", "First picture"]
    return [*tables, Table("dashboard_frames", header, frames)]


def _cost_of_pages(daemon, feed, walk, pause_s):
    def block():
        ticks, began = [], time.monotonic()
        while time.monotonic() - began < BLOCK_S:
            ticks += feed.play(walk, pause_s)
        return ticks

    feed.play(walk)
    alone, watched, rates = [], [], []
    for _ in range(ROUNDS):
        alone += block()
        with running_dashboard(daemon.endpoints) as site, _open_pages(site) as received:
            before, began = received.value, time.monotonic()
            watched += block()
            rates.append((received.value - before) / (time.monotonic() - began) / PAGES)
    without, with_pages = median_seconds(alone), median_seconds(watched)
    slower = at_most(with_pages / without - 1, 0.10, "{:+.1%}")
    return duration(without), duration(with_pages), slower, f"{np.mean(rates) / 1e3:.0f} kB/s"


@contextmanager
def _open_pages(site):
    """Pages in a process of their own. They take all that a browser would, and draw none of it."""
    spawn = multiprocessing.get_context("spawn")
    received, ready = spawn.Value("q", 0), spawn.Event()
    process = spawn.Process(target=_be_pages, args=(site.origin, received, ready), daemon=True)
    process.start()
    try:
        assert ready.wait(PATIENCE_S), "the pages were sent no picture"
        yield received
        assert process.is_alive(), "a page was cut off"
    finally:
        process.kill()
        process.join()


def _be_pages(origin, received, ready):
    with_picture = set()

    async def page(session, number):
        socket = await session.ws_connect(f"{origin}/live", max_msg_size=0)
        while parts := await changes(socket):
            received.value += sum(map(len, parts))
            if any(part.startswith(b'{"state":{', 4) for part in parts):
                with_picture.add(number)
            if len(with_picture) == PAGES:
                ready.set()

    async def pages():
        async with aiohttp.ClientSession() as session:
            await asyncio.gather(*(page(session, number) for number in range(PAGES)))

    asyncio.run(pages())


def _smoothness(daemon, feed, walk):
    rows = []
    with (
        running_dashboard(daemon.endpoints) as site,
        _ticking(feed, walk),
        chromium.chromium(1920, 1080) as driver,
    ):
        for _ in range(2):  # the first visit waits for the layout; the second is a late joiner's
            driver.get(site.url)
            first_ms = wait_for(lambda: driver.execute_script(HAS_PICTURE))
        for kind, doing in (("watch", "watches"), ("pan", "pans"), ("zoom", "zooms")):
            gaps_ms = driver.execute_async_script(GESTURE, kind, GESTURE_S)
            median, most, longest = np.percentile(gaps_ms, [50, 95, 100])
            checked = at_most(median, 34, "{:.0f} ms"), at_most(most, 51, "{:.0f} ms")
            rows.append([doing, *checked, f"{longest:.0f} ms", "" if rows else duration(first_ms / 1000)])
    return rows


@contextmanager
def _ticking(feed, walk):
    messages, done = [encode(loads=load_table(network)) for network in walk], threading.Event()

    def tick():
        while not done.wait(LIVE_TICK_S):
            feed.tick(messages[feed.seq % len(messages)])

    thread = threading.Thread(target=tick)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
