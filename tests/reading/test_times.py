from datetime import UTC, datetime

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from csm_stream.reading.readings import MessageError
from csm_stream.reading.times import Times, to_datetime


def read(value, form=None, zone="UTC"):
    return to_datetime(Times(form, zone).read(value)).replace(tzinfo=None)


@pytest.mark.parametrize(
    "value",
    [
        "2024-03-21T14:05:09Z",
        "2024-03-21 14:05:09",
        " 2024-03-21 14:05:09 UTC ",
        "2024-03-21T15:05:09.000000000+01:00",
        "2024-03-21 09:05:09 -0500",
        "2024-03-21 10:05:09 EDT",
        "2024-03-21 16:05:09 GMT+2",
        "2024-03-21 15:05:09 +0100 CET",
        "2024.3.21 14:05:09",
        "2024年3月21日 14:05:09",
        "20240321T140509Z",
        "21.03.2024, 14:05:09",
        "3/21/24 2:05:09 p.m.",
        "14:05:09 21/03/2024",
        "21-Mar-24 14:05:09",
        "21. März 2024 14:05:09",
        "March 21, 2024 2:05:09 PM",
        "21/Mar/2024:15:05:09 +0100",
        "Thu Mar 21 2024 15:05:09 GMT+0100 (Central European Standard Time)",
        20240321140509,
        1711029909,
        1711029909.0,
        "1711029909000",
        1711029909000000,
        1711029909000000999,
        "1.711029909e9",
    ],
)
def test_one_moment_in_many_forms(value):
    assert read(value) == datetime(2024, 3, 21, 14, 5, 9)


@pytest.mark.parametrize(
    ("value", "form", "expected"),
    [
        ("1/13/24 12:00 AM", None, "2024-01-13 00:00"),
        ("1/13/24 12:30 PM", None, "2024-01-13 12:30"),
        ("2016-12-31 23:59:60", None, "2017-01-01"),
        ("2024-03", None, "2024-03-01"),
        ("2024Q3", None, "2024-07-01"),
        ("Mar 21 14:05", None, "1972-03-21 14:05"),
        ("30:00:01.5", None, "1970-01-02 06:00:01.5"),
        ("02:01.5", None, "1970-01-01 00:02:01.5"),
        (1711029909.123456, None, "2024-03-21 14:05:09.123456"),
        ("01/02/03", "day-first", "2003-02-01"),
        ("01/02/03", "month-first", "2003-01-02"),
        ("01/02/03", "year-first", "2001-02-03"),
        (1711029909, "ms", "1970-01-20 19:17:09.909"),
        (45361.25, "excel", "2024-03-10 06:00"),
        (2024081, "%Y%j", "2024-03-21"),
    ],
)
def test_special_forms(value, form, expected):
    assert read(value, form) == datetime.fromisoformat(expected)


def test_the_zone_applies_only_to_times_without_one():
    assert read("2024-07-01 12:00", zone="Europe/Berlin").hour == 10
    assert read("2024-07-01 12:00Z", zone="Europe/Berlin").hour == 12
    assert read("2024-07-01 12:00 IST", zone="Asia/Kolkata") == datetime(2024, 7, 1, 6, 30)


@pytest.mark.parametrize(
    "value",
    ["01/02/2024", "2024-02-30", "2024-01-01 25:00", "1/13/24 13:00 PM", "2024-07-01 12:00 IST", "soon", 1e300, True],
)
def test_a_doubtful_time_is_refused(value):
    with pytest.raises(MessageError) as caught:
        read(value)
    assert caught.value.reason == "bad_time"


@settings(derandomize=True, deadline=None, database=None)
@given(st.datetimes(datetime(1980, 1, 1), datetime(2068, 1, 1)))
def test_what_is_written_is_read(moment):
    whole = moment.replace(microsecond=0)
    seconds = int(whole.replace(tzinfo=UTC).timestamp())
    assert read(moment.isoformat()) == moment
    assert read(f"{moment:%d/%m/%y %H:%M:%S,%f}", "day-first") == moment
    assert read(f"{moment:%m/%d/%Y %I:%M:%S.%f %p}", "month-first") == moment
    assert read(seconds) == read(seconds * 1000) == whole
    assert read(seconds * 10**9 + moment.microsecond * 1000) == moment
