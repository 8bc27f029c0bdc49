import json
import math

import numpy as np
import pytest

from csm_stream.monitor.options import Options
from csm_stream.streams.commands import Command
from csm_stream.streams.pace import FEWEST_GAPS, Pace
from csm_stream.streams.silence import SHORTEST_SECONDS, Silence

MINUTE, HOUR, DAY = 60, 3600, 86_400
MONDAY = 1_767_571_200


def microseconds(seconds):
    return [round(1e6 * each) for each in seconds]


def allowance(seconds):
    pace = Pace()
    pace.add(microseconds(seconds))
    return pace.allowance() / 1e6


def surprises(seconds):
    """The moments after which a gap was longer than allowed. The pace goes through its stored form each time."""
    pace, found, gaps, done = Pace(), [], np.diff(seconds), 0
    for place in np.flatnonzero(gaps > 2 * np.median(gaps)):
        pace.add(microseconds(seconds[done : place + 1]))
        pace, done = Pace(json.loads(json.dumps(pace.state()))), place + 1
        if gaps[place] * 1e6 > (pace.allowance() or math.inf):
            found.append(seconds[place])
    return found


def market(days, summer_from=math.inf):
    """A row a minute from 9:00 to 16:00 on weekdays, with an hour's break."""
    hours = [*np.arange(9 * HOUR, 12 * HOUR + 1, MINUTE), *np.arange(13 * HOUR, 16 * HOUR + 1, MINUTE)]
    return [MONDAY + d * DAY + t - HOUR * (d >= summer_from) for d in range(days) if d % 7 < 5 for t in hours]


def test_a_market_surprises_only_with_its_first_break_night_and_weekend():
    firsts = [12 * HOUR, 16 * HOUR, 4 * DAY + 16 * HOUR]
    assert [moment - MONDAY for moment in surprises(market(120))] == firsts


def test_summer_time_moves_a_markets_nights_without_a_surprise():
    nights = [moment for moment in surprises(market(40, summer_from=21)) if moment % DAY > 14 * HOUR]
    assert max(nights) < MONDAY + 7 * DAY


@pytest.mark.parametrize(
    ("last", "least", "most"),
    [
        (DAY + 10 * HOUR, 2 * MINUTE, 5 * MINUTE),
        (DAY + 16 * HOUR, 17 * HOUR, 20 * HOUR),
        (4 * DAY + 16 * HOUR, 65 * HOUR, 68 * HOUR),
    ],
    ids=["tuesday morning", "tuesday night", "friday night"],
)
def test_a_market_that_stops_is_noticed_soon_after_it_should_have_gone_on(last, least, most):
    assert least < allowance([t for t in market(28) if t <= MONDAY + 21 * DAY + last]) < most


def test_daily_rows_may_skip_a_weekend():
    days = [MONDAY + d * DAY for d in range(300) if d % 7 < 5]
    assert 3 * DAY < allowance(days) < 8 * DAY


def test_random_arrivals_seldom_surprise():
    runs = [np.random.default_rng(seed).exponential(10, 1000).cumsum() + MONDAY for seed in range(10)]
    assert sum(len(surprises(run)) for run in runs) <= 1


def test_two_outages_do_not_hide_a_third_and_an_old_pace_is_forgotten():
    minutes = np.delete(np.arange(9000), np.r_[1000:1500, 4000:6000]) * MINUTE + MONDAY
    assert allowance(minutes) == 4 * MINUTE
    slow = np.arange(-500, 0) * 5 * HOUR + MONDAY
    assert allowance([*slow, *(MONDAY + np.arange(40 * 144) * 600)]) == 4 * 600


def test_a_stream_is_silent_only_by_its_rows_and_their_arrivals_together():
    silence, rows = Silence(), [MONDAY + 10 * i for i in range(FEWEST_GAPS * 360 + 1)]
    assert silence.allowance(None) == math.inf
    assert silence.allowance(90) == 90
    silence.rows.add(microseconds(rows))
    assert silence.allowance(None) == 40
    silence.heard(microseconds(time // HOUR * HOUR for time in rows))
    assert 4 * HOUR <= silence.allowance(None) < 6 * HOUR


def test_an_alert_opens_once_and_is_closed_by_rows_or_by_a_command():
    silence = Silence()
    silence.heard(microseconds(MONDAY + i / 10 for i in range(100)))
    assert silence.allowance(None) == SHORTEST_SECONDS
    opening = silence.open(100)
    silence = Silence(silence.state())
    assert silence.allowance(None) == math.inf
    closing = silence.heard([])
    assert (closing.id, closing.state, closing.reason) == (opening.id, "closed", "recovered")

    silence.open(101)
    assert silence.told(Command("accept", "flow")) is None
    assert silence.told(Command("accept")).reason == "new_normal"
    assert silence.allowance(None) == math.inf
    assert (silence.heard([]), silence.allowance(None)) == (None, SHORTEST_SECONDS)

    silence.told(Command("pause"))
    silence.heard([])
    assert Silence(silence.state()).allowance(90) == math.inf
    silence.told(Command("resume"))
    assert silence.allowance(90) == 90


def opens_at(silence, last, options):
    """As the service finds it: by asking again at each deadline."""
    now, allowance = last, silence.allowance(None)
    while (deadline := silence.deadline(last, allowance, now, options)) > now:
        now = deadline
    return now


def test_maintenance_puts_a_silence_off_until_a_usual_wait_after_it():
    silence, last = Silence(), MONDAY + 9 * HOUR
    silence.rows.add(microseconds(range(MONDAY, last + 1, MINUTE)))
    assert opens_at(silence, last, Options(holidays="2026-01-05")) == last + 4 * MINUTE
    work = Options(maintenance="2026-01-05T09:02Z/2026-01-05T12:00Z")
    assert opens_at(silence, last, work) == pytest.approx(MONDAY + 12 * HOUR + 4 * MINUTE, abs=5)


def test_a_market_is_not_silent_over_a_holiday_and_the_weekend_after_it():
    silence, thursday, monday = Silence(), MONDAY + 24 * DAY + 16 * HOUR, MONDAY + 28 * DAY + 9 * HOUR
    silence.rows.add(microseconds(time for time in market(28) if time <= thursday))
    assert opens_at(silence, thursday, Options()) < thursday + DAY
    assert monday < opens_at(silence, thursday, Options(holidays="2026-01-30")) < monday + DAY


@pytest.mark.parametrize("jitter", [0, 20])
def test_an_array_of_times_teaches_what_they_do_one_by_one(jitter):
    rng = np.random.default_rng(jitter)
    seconds = np.r_[MONDAY - 5 * DAY : MONDAY : 10, market(60), MONDAY : MONDAY + 2 * DAY : 5]
    times = np.array(microseconds(seconds + rng.integers(0, jitter + 1, len(seconds))))
    slow, quick = Pace(), Pace()
    for piece in np.split(times, np.sort(rng.integers(0, len(times), 40))):
        slow.add(piece.tolist())
        quick.add_array(piece)
        assert quick.state() == slow.state()
