"""Calendars, commands, and options that change in the life of a stream."""

from datetime import date

import numpy as np
import pytest

from csm_stream import Monitor
from csm_stream.monitor.hosted import HostedMonitor
from csm_stream.monitor.options import Options
from tests.made_up import assert_same, monitor_for, openings, replay, sensors, twins

MONDAY = 1_767_571_200
MINUTES = MONDAY + 60.0 * np.arange(6000)


def calendar(folder, *lines):
    path = folder / "days.ics"
    path.write_text(
        "\r\n".join(["BEGIN:VCALENDAR", "VERSION:2.0", "BEGIN:VEVENT", "UID:1", *lines, "END:VEVENT", "END:VCALENDAR"])
    )
    return path


def story(scores):
    return [(alert.index, alert.kind, alert.reason) for alert in scores.alerts if alert.kind != "spike"]


@pytest.mark.parametrize("form", ["text", "dates", "file"])
def test_a_holiday_is_like_a_sunday(form, tmp_path):
    hour, days = np.arange(24 * 100), [44, 65, 86]
    busy = (hour // 24 % 7 < 5) & (abs(hour % 24 - 13) < 5) & ~np.isin(hour // 24, days)
    rows, times = sensors(1, len(hour), 2) + 30 * busy[:, None], MONDAY + 3600.0 * hour
    holidays = {
        "text": "2026-02-18,2026-03-11,2026-04-01",
        "dates": [date(2026, 2, 18), np.datetime64("2026-03-11"), date(2026, 4, 1)],
        "file": calendar(tmp_path, "DTSTART;VALUE=DATE:20260218", "RRULE:FREQ=WEEKLY;INTERVAL=3"),
    }[form]
    assert len(openings(replay(rows, times, seasons="1d,1w"), first=24 * 44, last=24 * 45)) > 0
    assert not openings(replay(rows, times, seasons="1d,1w", holidays=holidays), first=24 * 30)


def test_in_maintenance_rows_are_scored_but_nothing_alerts_or_is_learned(tmp_path):
    path = calendar(tmp_path, "DTSTART;TZID=Europe/Berlin:20260106T030000", "DURATION:PT2H", "RRULE:FREQ=DAILY;COUNT=2")
    rows, during = twins(2, 4000), np.r_[1560:1680, 3000:3120]
    rows[3130, 0] += 4
    calm, wild = replay(rows, MINUTES[:4000], maintenance=path), rows.copy()
    wild[during] = 1e3 * sensors(2, 240, 4)
    monitor = monitor_for(rows, maintenance=path)
    path.unlink()
    scores = Monitor.restore(monitor.snapshot()).update(wild, MINUTES[:4000])
    assert np.mean(scores.probability[during] > 0.5) > 0.8
    assert [(alert.index, alert.channels) for alert in openings(scores)] == [(3130, ("s0",))]
    np.testing.assert_array_equal(np.delete(scores.expected, during, 0), np.delete(calm.expected, during, 0))


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        ("Christmas", "expected a date"),
        ("2026-03-02T10:00Z/2026-03-01T10:00Z", "ends after it starts"),
        ("none.ics", "cannot read the calendar"),
    ],
)
def test_a_bad_calendar_names_its_cause(value, cause):
    with pytest.raises(ValueError, match=f"maintenance: .*{cause}"):
        Monitor(["a"], maintenance=value)


@pytest.mark.parametrize("end", ["\n", "\r", " \r\n"])
def test_a_calendar_may_end_its_lines_in_any_way(end, tmp_path):
    path, rows = calendar(tmp_path, "DTSTART:20260105T100000Z", "DURATION:PT1H"), sensors(3, 700)
    path.write_bytes(path.read_bytes().replace(b"\r\n", end.encode()))
    rows[[630, 690], 0] += 90
    assert [alert.index for alert in openings(replay(rows, MINUTES[:700], maintenance=path))] == [690]


def faulty(size=6.0, upto=2200):
    rows = twins(3, 6000)
    rows[2000:, 1] += size
    rows[4000, 1] += 4
    monitor = monitor_for(rows, window=2000)
    monitor.update(rows[:upto], MINUTES[:upto])
    assert [alert.channels for alert in monitor.open_alerts] == [("s1",)]
    return rows, monitor


@pytest.mark.parametrize("upto", [2030, 2600])
@pytest.mark.parametrize(
    ("command", "channel"), [("accept", None), ("accept", "s1"), ("relearn", "s1"), ("relearn", None)]
)
def test_accepting_or_relearning_closes_the_alert_and_goes_on_watching(command, channel, upto):
    rows, monitor = faulty(upto=upto)
    monitor.tell(command, channel)
    twin, scores = Monitor.restore(monitor.snapshot()), monitor.update(rows[upto:], MINUTES[upto:])
    assert story(scores) == [(upto, "shift", "new_normal")]
    assert [alert.channels for alert in openings(scores, "spike", 4000, 4000)] == [("s1",)]
    unscored = np.isnan(scores.probability).sum(0).tolist()
    assert unscored == [300 * (command == "relearn" and channel in (None, f"s{k}")) for k in range(4)]
    assert_same(scores, [twin.update(rows[upto:], MINUTES[upto:])])


@pytest.mark.parametrize("channel", [None, "s2"])
def test_a_pause_raises_nothing_and_teaches_nothing(channel):
    rows = twins(4, 3000)
    rows[1500:2200, 2] = 80 + 20 * sensors(4, 700, 1)[:, 0]
    rows[2230, 2] += 4
    monitor = monitor_for(rows)
    monitor.update(rows[:1500])
    monitor.tell("pause", channel)
    paused = Monitor.restore(monitor.snapshot())
    during = paused.update(rows[1500:2200])
    paused.tell("resume", channel)
    assert not during.alerts
    assert (during.probability > 0.5).mean(0) == pytest.approx([0, 0, 1, 0], abs=0.05)
    assert [(alert.index, alert.channels) for alert in openings(paused.update(rows[2200:]))] == [(2230, ("s2",))]


def test_a_wrong_command_or_channel_is_named():
    with pytest.raises(ValueError, match="unknown command 'stop'"):
        Monitor(["flow"]).tell("stop")
    with pytest.raises(ValueError, match="did you mean 'flow'"):
        Monitor(["flow"]).tell("pause", "flaw")


@pytest.mark.parametrize(
    ("changes", "rebuilds"),
    [
        ({"window": 1500, "accept_after": 2000}, True),
        ({"window": 3000}, True),
        ({"seasons": "10m"}, True),
        ({"lags": 1}, True),
        ({"covariates": "s3"}, True),
        ({"transform": "s0=difference"}, True),
        ({"timezone": "Asia/Tokyo"}, True),
        ({"warmup": 5000, "seed": 4, "refit_every": 100, "scoring": "gibbs", "sweeps": 5, "mute": "s0"}, False),
    ],
)
def test_any_option_may_change_and_the_index_and_open_incidents_stay(changes, rebuilds):
    rows, monitor = faulty()
    rows[2500:, 1] -= 6
    changed, rebuilt = HostedMonitor.restore_with(monitor.snapshot(), Options(**changes))
    assert (changed.rows_seen, changed.open_alerts, rebuilt) == (2200, monitor.open_alerts, [*changes][:rebuilds])
    scores = changed.update(rows[2200:], MINUTES[2200:])
    assert np.isfinite(scores.probability[:, :3]).all()
    assert np.isfinite(scores.score).all()
    assert [(index // 100, *rest) for index, *rest in story(scores)] == [(25, "shift", "recovered")]
    assert [alert.index for alert in openings(scores, "spike")] == [4000]


def test_a_season_in_time_cannot_be_added_to_rows_without_times():
    monitor = monitor_for(sensors(0))
    monitor.update(sensors(5, 500))
    with pytest.raises(ValueError, match="which have no times"):
        Monitor.restore(monitor.snapshot(), seasons="1d")
