"""Times as people write them, to microseconds since 1970 in UTC."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from decimal import Decimal
from zoneinfo import ZoneInfo

from csm_stream.reading.readings import MessageError, quoted

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
ORDERS = ("day-first", "month-first", "year-first")
NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
_MICROSECOND = timedelta(microseconds=1)
_EARLIEST = (datetime(1, 1, 3, tzinfo=UTC) - EPOCH) // _MICROSECOND
_LATEST = (datetime(9999, 12, 29, tzinfo=UTC) - EPOCH) // _MICROSECOND
_LONGEST = 80

_NUMBER = re.compile(r"[-+]?\d+(?:[.,]\d*)?(?:[eE][-+]?\d{1,2})?", re.ASCII)
_COMPACT = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])(?:(?:[01]\d|2[0-3])(?:[0-5]\d){0,2})?")
_DATE = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})(?!\d)\.?(?:[T_]|,?\s*(?:- )?)(.*)", re.ASCII)
# Three bare numbers are a date only with a full year, or before a time of day.
_SPACED_DATE = re.compile(
    r"(?=\d{4}[ _]|\d\d?[ _]\d\d?[ _](?:\d{4}|\d\d \d\d?:))(\d{1,4})[ _](\d\d?)[ _](\d{1,4})(?![\d:.])(.*)", re.ASCII
)
_MONTH = re.compile(r"(\d{4})[-/M](\d\d)|(\d\d?)/(\d{4})|(\d{4})[- ]?Q([1-4])", re.ASCII)
CLOCK = re.compile(
    r"(\d{1,2})(?:[:.h-](\d\d?)(?:[:.-](\d\d?)(?:[.,:](\d+))?)?)?\s*(?:([AP])\.? ?M\.?)?\s*(Z|[A-Z]{3,4})?\s*"
    r"(?:([-+])(\d\d?):?(\d\d)?)?(?: [A-Z]{3,4})?",
    re.ASCII | re.IGNORECASE,
)
_MONTH_NAME = re.compile(r"(?<![a-z])(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)", re.IGNORECASE)
_ELAPSED = re.compile(r"(\d+):([0-5]\d):([0-5]\d(?:\.\d+)?)|(\d+):([0-5]\d\.\d+)", re.ASCII)
# German, French, Spanish, Italian, Dutch and Portuguese, where the first letters differ from the English.
_FOREIGN_MONTHS = {
    name: month
    for month, names in {
        "jan": "januar janv janvier jän ene enero gen gennaio",
        "feb": "februar févr février fev febrero",
        "mar": "mär märz mrz mars mrt marzo",
        "apr": "avr avril abr abril",
        "may": "mai mei mag mayo",
        "jun": "juni juin giu junio",
        "jul": "juli juil juillet lug julio",
        "aug": "août ago agosto",
        "sep": "septembre set septiembre",
        "oct": "okt oktober octobre ott out octubre",
        "nov": "novembre noviembre",
        "dec": "dez dezember déc décembre dic diciembre",
    }.items()
    for name in names.split()
}
_FOREIGN_MONTH = re.compile(rf"(?<=\d[-./ ]|\. )({'|'.join(_FOREIGN_MONTHS)})\b\.?", re.IGNORECASE)
# Abbreviations with one common meaning. CST, IST and BST have several, so they count only in their own --timezone.
_ZONE_HOURS = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "JST": 9}
_ZONE_HOURS |= {"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "AEST": 10, "AEDT": 11}


class AmbiguousDate(MessageError):
    def __init__(self, value: str) -> None:
        super().__init__(
            "bad_time", f"the date {quoted(value)} can be read in two ways; give --time-format day-first or month-first"
        )


def epoch_unit(value: float | Decimal) -> str:
    """The unit that puts a number between 1973 and 5138. Smaller numbers are seconds."""
    size = value if value > 0 else -value
    return "s" if size < 10**11 else "ms" if size < 10**14 else "us" if size < 10**17 else "ns"


def is_compact(digits: str) -> bool:
    """Whether digits spell a date, and maybe a time, as 20240131 does."""
    return _COMPACT.fullmatch(digits) is not None


def with_dashes(text: str) -> str:
    """A date that is parted by spaces or underscores, as in `13 01 2026 00:10`, in a usual form."""
    if not (found := _SPACED_DATE.fullmatch(text)):
        return text
    clock = re.sub(r"^[ _](\d\d?)[ _](\d\d)(?:[ _](\d\d))?$", lambda c: f" {c[1]}:{c[2]}:{c[3] or 0}", found[4])
    return f"{found[1]}-{found[2]}-{found[3]}{clock}"


def calendar_day(a: int, b: int, c: int, order: str) -> datetime:
    year, month, day = (a, b, c) if order == "year-first" else (c, b, a) if order == "day-first" else (c, a, b)
    return datetime(year if year > 99 else year + (2000 if year < 69 else 1900), month, day)


def to_datetime(microseconds: int) -> datetime:
    return EPOCH + timedelta(microseconds=microseconds)


def iso(microseconds: int) -> str:
    return to_datetime(microseconds).isoformat(timespec="microseconds").replace("+00:00", "Z")


def zone_in_heading(heading: str, given: str) -> tzinfo | None:
    """The zone of a column named like `Date Time, GMT-04:00` or `time (EDT)`.

    People write CET or EST for a zone that has summer time too, so such a name yields to a `given` zone.
    """
    named = re.search(rf"\(({'|'.join(_ZONE_HOURS)})\)", heading)
    if named and given == "UTC":
        return timezone(timedelta(hours=_ZONE_HOURS[named[1]]))
    found = re.search(r"(?<![a-z])(?:GMT|UTC)(?![a-z])\s*(?:([-+])(1[0-4]|0?\d):?([0-5]\d)?)?", heading, re.IGNORECASE)
    return _offset(*found.groups()) if found else None


def _offset(sign: str | None, hours: str | None, minutes: str | None) -> tzinfo:
    return timezone(timedelta(hours=int(hours or 0), minutes=int(minutes or 0)) * (-1 if sign == "-" else 1))


class Times:
    """Reads times in one `--time-format`, or in any that needs no guess. `zone` is for times that name none."""

    def __init__(self, form: str | None, zone: str | tzinfo) -> None:
        self.form = form
        self.zone = (UTC if zone == "UTC" else ZoneInfo(zone)) if isinstance(zone, str) else zone
        self._pattern = form if form and "%" in form else None

    def read(self, value: object, recent: Sequence[int] = ()) -> int:
        """The two `recent` times settle the hour that comes twice when summer time ends."""
        if type(value) is int and self.form is None:  # The usual epoch times, spared the general way.
            if 10**9 <= value < 10**10:
                return value * 10**6
            if 10**12 <= value < 10**13:
                return value * 1000
        try:
            moment = self._moment(value)
            if isinstance(moment, int):
                result = moment
            elif moment.tzinfo is not None:
                result = (moment - EPOCH) // _MICROSECOND
            else:
                result = (datetime.combine(moment, moment.time(), self.zone) - EPOCH) // _MICROSECOND
                if len(recent) == 2 and self.zone is not UTC:
                    second = (moment.replace(tzinfo=self.zone, fold=1) - EPOCH) // _MICROSECOND
                    if second > result:
                        due = 2 * recent[1] - recent[0]
                        result = second if abs(second - due) < abs(result - due) else result
            if _EARLIEST <= result <= _LATEST:
                return result
        except MessageError:
            raise
        except (ValueError, ArithmeticError, re.error):
            pass
        hint = f"as {self.form}" if self.form else "as a time; see --time-format and --time-column"
        raise MessageError("bad_time", f"cannot read {quoted(value)} {hint}")

    def _moment(self, value: object) -> datetime | int:
        if isinstance(value, str):
            if len(value) > 9 and value[4] == "-" and not self._pattern:
                try:
                    return datetime.fromisoformat(value)
                except ValueError:
                    pass
            return self._from_text(value)
        if isinstance(value, int | float) and not isinstance(value, bool):
            if self._pattern:
                return self._from_text(str(value))
            return self._from_number(value if isinstance(value, int) else Decimal(repr(value)))
        if isinstance(value, date):
            return value if isinstance(value, datetime) else datetime(value.year, value.month, value.day)
        raise ValueError

    def _from_number(self, number: int | Decimal) -> datetime | int:
        if self.form == "excel":
            return datetime(1899, 12, 30) + timedelta(milliseconds=round(number * 86_400_000))
        if self.form in NANOSECONDS:
            return int(number * NANOSECONDS[self.form]) // 1000
        # Ten digits are epoch seconds, though they may look like a date and an hour.
        if not 10**9 <= number < 10**10 and is_compact(digits := str(number)):
            return datetime.strptime(digits.ljust(14, "0"), "%Y%m%d%H%M%S")
        return int(number * NANOSECONDS[epoch_unit(number)]) // 1000

    def _from_text(self, value: str) -> datetime | int:
        if len(value) > _LONGEST:
            raise ValueError
        value = " ".join(value.split()).removeprefix("'")
        if self._pattern:
            return datetime.strptime(value, self._pattern)
        if _NUMBER.fullmatch(value):
            return self._from_number(int(value) if value.isdigit() else Decimal(value.replace(",", ".")))
        if found := _DATE.fullmatch(re.sub(r"(\d)[年月](?=\d)", r"\1-", with_dashes(value)).replace("日", "")):
            return self._with_clock(self._day(found, value), found[5])
        if found := _MONTH.fullmatch(value):
            year, month = found[1] or found[4] or found[5], found[2] or found[3] or 3 * int(found[6]) - 2
            return datetime(int(year), int(month), 1)
        value = _FOREIGN_MONTH.sub(lambda found: _FOREIGN_MONTHS.get(found[1].lower(), found[0]), value)
        if _MONTH_NAME.search(value):
            return self._with_month_name(value)
        first, _, rest = value.partition(" ")
        if ":" in first and _DATE.fullmatch(rest):
            return self._from_text(f"{rest} {first}")
        if found := _ELAPSED.fullmatch(value):
            seconds = 3600 * int(found[1] or 0) + 60 * int(found[2] or found[4]) + Decimal(found[3] or found[5])
            if not found[1] or int(found[1]) > 23:
                return int(seconds * 10**6)
        if ":" in first and CLOCK.fullmatch(value):
            return self._with_clock(datetime(1970, 1, 1), value)
        return datetime.fromisoformat(value)

    def _day(self, found: re.Match[str], written: str) -> datetime:
        a, b, c = int(found[1]), int(found[3]), int(found[4])
        if len(found[1]) == 4:
            return datetime(a, b, c)
        if len(found[1]) == 3 or len(found[4]) == 3:
            raise ValueError
        order = self.form
        if order not in ORDERS:
            if found[2] != "." and a != b and max(a, b) <= 12:
                raise AmbiguousDate(written)
            order = "month-first" if b > 12 else "day-first"
        return calendar_day(a, b, c, order)

    def _with_clock(self, day: datetime, clock: str) -> datetime:
        if not clock:
            return day
        found = CLOCK.fullmatch(clock)
        if not found:
            raise ValueError
        hour, minute, second = (int(part or 0) for part in found.group(1, 2, 3))
        fraction = int((found[4] or "").ljust(6, "0")[:6])
        if found[5]:
            if hour > 12:
                raise ValueError
            hour = hour % 12 + (12 if found[5] in "Pp" else 0)
        # Loggers write 24:00 for the end of a day, and 23:59:60 for a leap second.
        if minute > 59 or second > 60 or (hour, minute, second, fraction) > (24, 0, 0, 0):
            raise ValueError
        moment = day + timedelta(0, 3600 * hour + 60 * minute + second, fraction)
        if found[7]:
            return moment.replace(tzinfo=_offset(*found.group(7, 8, 9)))
        return self._in_named_zone(moment, found[6].upper()) if found[6] else moment

    def _in_named_zone(self, moment: datetime, name: str) -> datetime:
        for fold in (0, 1):
            if (local := moment.replace(tzinfo=self.zone, fold=fold)).tzname() == name:
                return local
        if name not in _ZONE_HOURS:
            raise MessageError("bad_time", f"the zone {name} is unknown or has several meanings; give --timezone")
        return moment.replace(tzinfo=timezone(timedelta(hours=_ZONE_HOURS[name])))

    def _with_month_name(self, value: str) -> datetime:
        from dateutil import parser

        value = re.sub(r"(\d{4}):(?=\d\d:)", r"\1 ", value)  # Web servers' logs, and SAS.
        value = re.sub(r"(?:GMT|UTC)(?=[-+]\d)| \(.*\)$", "", value)  # dateutil gives GMT+1 the sign of POSIX.
        names: list[str] = []

        def zone(name: str | None, seconds: int | None) -> tzinfo | None:
            if seconds is None and name:
                names.append(name)
            return None if seconds is None else timezone(timedelta(seconds=seconds))

        with warnings.catch_warnings(action="ignore"):
            # A text without a year takes the default's, which must not be this year: the clock decides nothing.
            moment: datetime = parser.parse(
                value, default=datetime(1972, 1, 1), yearfirst=self.form == "year-first", tzinfos=zone
            )
        return self._in_named_zone(moment, names[0]) if names else moment
