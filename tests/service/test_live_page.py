"""The live page: what it keeps, what it serves, and what Chromium makes of it."""

import json
import time
import urllib.request
from contextlib import contextmanager
from urllib.error import HTTPError
from urllib.parse import quote

import numpy as np
import pytest

from csm_stream.monitor.options import Options
from csm_stream.reading.options import InputOptions
from csm_stream.reading.readings import Reading
from csm_stream.service.web import board, pages
from csm_stream.service.web.board import ROWS, Board, Recent
from csm_stream.service.web.health import Health
from csm_stream.service.web.server import serving
from csm_stream.streams.stream import Stream
from tests.programs import needs
from tests.report.chromium import launched, settled
from tests.service.pipeline import readings
from tests.service.watching import Watch, process

ODD = '<img src=x onerror="throw 1"> & {{script}} "ü"/?#'


def plant(stream, count, missing_from=None):
    """Rows in which `c1`, by an odd name, may go missing for good."""
    rows = readings(stream, count, spike_every=10**6)
    for number, row in enumerate(rows):
        row[ODD] = np.nan if missing_from is not None and number >= missing_from else row["c1"]
        del row["c1"]
    return [(stream, row) for row in rows]


def feed(shown, stream, rows):
    batch = stream.feed([Reading(None, None, tuple(row)[1:], list(row.values())[1:]) for _, row in rows])
    shown.observe(stream, batch, 0.0)
    return batch


def new_stream(name):
    return Stream(name, InputOptions(), Options(warmup=40, window=120, refit_every=0))


def test_a_ring_holds_the_last_rows_whatever_the_batches_and_a_new_channel():
    shown, stream, rows = Board(10**7), new_stream("s"), plant("s", 1500)
    for _, row in rows[1300:]:
        row["late"] = 1.0
    batches = [
        feed(shown, stream, rows[a:b]) for a, b in [(0, 700), (700, 701), (701, 1250), (1250, 1290), (1290, 1500)]
    ]
    _, (_, values, scores) = shown.read("s")
    assert (scores.start, scores.channels[-1], np.isnan(values[:, -1]).sum()) == (1500 - ROWS, "late", ROWS - 200)
    expected = np.concatenate([batch.scores.expected[:, :4] for batch in batches])[-ROWS:]
    np.testing.assert_array_equal(scores.expected[:, :4], expected)


def test_memory_is_bounded_and_goes_to_alerts_and_readers(monkeypatch):
    monkeypatch.setattr(board, "MOST_CARDS", 8)
    shown = Board(5 * Recent.size(ROWS, 4))
    streams = {name: new_stream(name) for name in "abcdefghij"}

    def charted():
        return "".join(sorted(card.name for card in shown.cards() if card.recent))

    for name in "abcdefg":
        feed(shown, streams[name], plant(name, 10))
    assert charted() == "abcde"
    feed(shown, streams["f"], plant("f", 200, missing_from=100))
    shown.read("g")
    feed(shown, streams["g"], plant("g", 1))
    assert charted() == "cdefg"
    for name in "hij":
        feed(shown, streams[name], plant(name, 1))
    assert "".join(card.name for card in shown.cards()) == "cdefghij"


def test_pages_wait_once_they_have_had_their_share_of_the_time(monkeypatch):
    clock = type("Clock", (), {"now": 100.0, "work": 0.0, "time": time.time})
    clock.monotonic, clock.thread_time = lambda: clock.now, lambda: clock.work
    clock.sleep = lambda seconds: setattr(clock, "now", clock.now + seconds)

    def slow(*_):
        clock.now, clock.work = clock.now + 0.1, clock.work + 0.1

    monkeypatch.setattr(pages, "time", clock)
    monkeypatch.setattr(pages.Pages, "_reply", slow)
    served = pages.Pages(Board(1), Health(60))
    for _ in range(200):
        served.get("/", "")
    assert clock.work / (clock.now - 100) == pytest.approx(pages.SHARE, rel=0.05)


@contextmanager
def served(watch):
    context = watch.context
    with serving("127.0.0.1:0", context.metrics.registry, context.health, context.board) as url:
        yield url


def get(url, method="GET"):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(urllib.request.Request(url, method=method), timeout=60) as answer:
            return answer.status, answer.read().decode()
    except HTTPError as error:
        return error.code, error.read().decode()


def test_routes_only_read_and_can_be_turned_off(command):
    with Watch("--accept-after", "5000") as watch, served(watch) as url:
        watch.feed(plant("pump", 1000, missing_from=100))
        [stream] = json.loads(get(f"{url}/live.json?name=pump")[1])["report"]["streams"]
        # It opened before the first row that the page holds.
        assert [(i["kind"], i["row"], i["is_open"]) for i in stream["incidents"] if i["kind"] == "missing"] == [
            ("missing", 400, True)
        ]
        status, text = get(f"{url}/stream?name={quote(ODD)}")
        assert (status, "has no stream" in text, "<img" in text) == (404, True, False)
        assert {get(url + path, how)[0] for path in pages.ROUTES for how in ("POST", "PUT", "DELETE")} == {501}
    with Watch("--page-memory", "0") as watch, served(watch) as url:
        watch.feed(plant("pump", 10))
        assert [get(url + path)[0] for path in (*pages.ROUTES, "/metrics")] == [404, 404, 404, 200]
        assert watch.context.board.cards() == []


@pytest.fixture(scope="module")
def browser():
    with launched(needs("chromium")) as made:
        yield made


@contextmanager
def visited(browser, url):
    """On leaving, the page must have raised no error and asked no other server."""
    with browser.new_context(viewport={"width": 1400, "height": 900}) as context:
        page, trouble = context.new_page(), []
        page.set_default_timeout(120_000)
        page.on("pageerror", lambda error: trouble.append(str(error)))
        page.on("console", lambda message: "Content Security" in message.text and trouble.append(message.text))
        page.on(
            "request", lambda request: request.url.startswith((url, "data:", "blob:")) or trouble.append(request.url)
        )
        page.goto(url)
        yield page
        assert trouble == []


def test_the_pages_rank_streams_show_names_as_text_and_follow_new_rows(command, browser):
    calm, failing = plant("calm", 300), plant(ODD, 400, missing_from=200)
    with (
        Watch("--seasons", "12", "--alert-budget", "0", "--accept-after", "5000") as watch,
        served(watch) as url,
        visited(browser, url) as page,
    ):
        assert "No row has come yet" in page.inner_text("#live")
        watch.feed(calm + failing[:300])
        page.wait_for_selector(".state .kind")
        assert page.locator(".name a").all_inner_texts() == [ODD, "calm"]
        assert page.inner_text(".state").startswith(f"missing {ODD}")
        page.fill("#wanted", "IMG")
        page.wait_for_selector("text=calm", state="detached")

        page.click(".name a")
        page.wait_for_selector("#charts")
        settled(page)
        assert (page.inner_text("h1"), page.locator("img").count()) == (ODD, 0)
        assert "season of 12 rows" in page.inner_text("#opening")
        last_drawn = "() => document.querySelector('.strip .plot').data?.find(trace => trace.name === 'band').x.length"
        points = page.wait_for_function(last_drawn).json_value()
        watch.feed(failing[300:350])
        page.wait_for_selector("#opening >> text=350 rows")
        page.wait_for_function(f"() => ({last_drawn})() > {points}")

        page.click("#zoom-in")
        page.wait_for_selector("text=stand still")
        watch.feed(failing[350:])
        page.wait_for_selector("text=400 rows so far")
        assert "350 rows" in page.inner_text("#opening")
        page.click("#reset")
        page.wait_for_selector("#opening >> text=400 rows")
        page.route("**/live.json*", lambda route: route.abort())
        page.wait_for_selector("text=out of date")


@pytest.mark.server
def test_the_live_demo_shows_its_planted_shift_and_leaves_no_file(command, tmp_path):
    with process("--live", word="demo") as demo:
        demo.wait_for(lambda: "shift</span> <b><bdi>pressure" in demo.get("/")[1])
        assert demo.get("/stream?name=plant-1")[0] == 200
        assert demo.stop() == 0
    assert [path.suffix for path in tmp_path.iterdir()] == [".log"]
