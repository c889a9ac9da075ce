"""Dates and clock times, as loggers write them, turned into elapsed time."""

import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..errors import InputError

DAY = 86_400.0
UNITS = {"s": 1.0, "min": 60.0, "h": 3600.0, "d": DAY}

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*\.?"
_DATE = (
    r"[0-9]{1,4}(?P<mark>[-/.])[0-9]{1,2}(?P=mark)(?:[0-9]{4}|[0-9]{1,2})"
    rf"|[0-9]{{1,4}}\.?[-/ ]?{_MONTH}[-/ ]?[0-9]{{2,4}}"
    rf"|{_MONTH} [0-9]{{1,2}},? [0-9]{{4}}"
)
_CLOCK = (
    r"(?P<hour>[0-9]{1,3}):(?P<minute>[0-5][0-9])(?::(?P<second>[0-6][0-9](?:[.,][0-9]+)?))?"
    r"(?: ?(?P<half>[ap])\.? ?m\.?)?"
    r"(?: ?(?P<zone>z|utc|gmt|(?:utc|gmt)?[-+][0-9]{2}(?::?[0-9]{2})?))?"
)
_STAMP = re.compile(rf"(?i)(?=.)(?:(?P<date>{_DATE})(?:$|[t_ ]|, ))?(?:{_CLOCK})?")
# Elapsed time as pandas and spreadsheets write it: 0 days 00:05:30, and 05:30.0.
_DURATION = re.compile(
    r"(?:([0-9]+) days?,? ([0-9]+):|(?=.*[.,]))([0-9]+):([0-9]{2}(?:[.,][0-9]+)?)"
)


class Stamp(NamedTuple):
    """A date, a clock time or both.

    Attributes:
        date: As it is written, since the order of its numbers may still be open. Or "".
        seconds: Since midnight. None for a date alone.
        zone: The seconds by which its clock is ahead of UTC, if it says.
    """

    date: str
    seconds: float | None
    zone: float | None


def is_stamp(cell: str) -> bool:
    return bool(_STAMP.fullmatch(cell) or _DURATION.fullmatch(cell))


def parse_stamp(cell: str) -> Stamp | None:
    if duration := _DURATION.fullmatch(cell):
        counts = (float(count.replace(",", ".")) for count in duration.groups("0"))
        return Stamp("", sum(n * unit for n, unit in zip(counts, (DAY, 3600, 60, 1))), None)
    if not (parts := _STAMP.fullmatch(cell)):
        return None
    if not parts["hour"]:
        return Stamp(parts["date"], None, None)
    hour, second = int(parts["hour"]), float((parts["second"] or "0").replace(",", "."))
    if hour > (12 if parts["half"] else 24 if parts["date"] else 999):
        return None
    if parts["half"]:
        hour = hour % 12 + 12 * (parts["half"].lower() == "p")
    zone = None
    if parts["zone"]:
        digits = re.sub(r"\D", "", parts["zone"]).ljust(4, "0")
        zone = (3600 * int(digits[:2]) + 60 * int(digits[2:])) * (-1 if "-" in parts["zone"] else 1)
    return Stamp(parts["date"] or "", 3600 * hour + 60 * int(parts["minute"]) + second, zone)


class StampError(InputError):
    """A fault in the stamp at `place` in its column."""

    def __init__(self, reason: str, place: int) -> None:
        super().__init__(reason)
        self.place = place


def elapsed_seconds(stamps: Sequence[Stamp], zero: Stamp | None, day_first: bool | None) -> Floats:
    """The seconds from `zero`, or else from the earliest, to each stamp."""
    first = stamps[0]
    for place, stamp in enumerate(stamps):
        if bool(stamp.date) != bool(first.date) or (stamp.zone is None) != (first.zone is None):
            raise StampError("lacks or adds a date or a time zone, unlike the first row", place)
    if zero and zero.zone is not None and first.zone is None:
        raise StampError("names no time zone, so give time_zero without one, by this clock", 0)
    # Counting by the first row's clock keeps its date and that of a time_zero without a zone.
    clocks = np.array([_clock(stamp, first) for stamp in stamps])
    if not first.date:
        times = _across_midnight(clocks)
        return times - _origin(times, zero and _clock(zero, first))

    readings, faults = {}, []
    for order in _orders(first.date, day_first):
        try:
            days = _days([stamp.date for stamp in [*stamps, zero] if stamp and stamp.date], order)
        except StampError as fault:
            faults.append(fault)
            continue
        times = DAY * (days - days[0])[: len(stamps)] + clocks
        if zero and zero.date:
            readings[order] = times - (DAY * (days[-1] - days[0]) + _clock(zero, first))
        else:
            readings[order] = times - _origin(times, zero and _clock(zero, first))
    if not readings:
        worst = max(faults, key=lambda fault: fault.place)
        if worst.place == len(stamps):
            raise InputError("time_zero is no date, in the file's order of day and month")
        raise worst
    return _plausible(readings)


def _clock(stamp: Stamp, first: Stamp) -> float:
    """The stamp's seconds since midnight, in the time zone of the first."""
    return (stamp.seconds or 0.0) - (0 if stamp.zone is None else stamp.zone - (first.zone or 0))


def _origin(times: Floats, clock: float | None) -> float:
    """When the clock showed this on the earliest row's day, or the day before if that is late."""
    if clock is None:
        return float(times.min())
    origin = DAY * min(times.min() // DAY, 0) + clock
    return float(origin - DAY * (origin > times.max()))


def _across_midnight(clocks: Floats) -> Floats:
    """A clock that goes back by half a day or more has passed midnight. The newest may be first."""
    for direction in (1, -1):
        steps = direction * np.diff(clocks, prepend=clocks[0])
        if not (is_back := (steps < 0) & (steps > -DAY / 2)).any():
            # A step of half a day or more fits both directions, and the usual one is meant.
            return clocks + direction * DAY * np.cumsum(steps < 0)
        if direction == 1:
            place = int(is_back.argmax())
    cure = "Add the dates, or AM and PM. Write minutes and seconds as 0:05:30"
    raise StampError(f"is earlier than the row before, so its day cannot be told. {cure}", place)


def _orders(date: str, day_first: bool | None) -> list[str]:
    """The orders of day, month and year that a date like this could have."""
    if _fixed_order(date):
        return ["dmy"]
    if day_first is not None:
        return ["dmy" if day_first else "mdy"]
    # Those who write dots put the day first.
    return ["dmy", "ymd"] if "." in date else ["dmy", "mdy", "ymd"]


def _fixed_order(date: str) -> str | None:
    if re.match("[0-9]{4}", date):
        return "ymd"
    return "mdy" if date[0].isalpha() else "dmy" if re.search("(?i)[a-z]", date) else None


def _days(dates: list[str], order: str) -> Floats:
    """The number of each date's day in the calendar."""
    known: dict[str, int] = {}
    for place, date in enumerate(dates):
        if date in known:
            continue
        fields = dict(zip(_fixed_order(date) or order, re.findall("[0-9]+|[a-z]+", date.lower())))
        month = _MONTHS.index(fields["m"][:3]) + 1 if fields["m"].isalpha() else int(fields["m"])
        try:
            # Two digits stand for 1969 to 2068, as in POSIX.
            year = datetime.datetime.strptime(fields["y"], "%y" if len(fields["y"]) < 3 else "%Y")
            known[date] = datetime.date(year.year, month, int(fields["d"])).toordinal()
        except ValueError:
            raise StampError("is no date, in the order that the other rows have", place) from None
    return np.array([known[date] for date in dates], dtype=float)


def _plausible(readings: dict[str, Floats]) -> Floats:
    """The one reading that is left: a wrong order makes a month or a year out of a night."""

    def longest_pause(times: Floats) -> float:
        return float(np.diff(np.sort(np.append(times, 0))).max())

    pauses = {order: longest_pause(times) for order, times in readings.items()}
    # A short year in front is rare, and is considered only if it makes the pauses shorter.
    if pauses.get("ymd", 0) > min(pauses.values()):
        del readings["ymd"]
    unbroken = [times for order, times in readings.items() if pauses[order] < DAY / 2]
    first, *others = unbroken or readings.values()
    if all(np.array_equal(first, other) for other in others):
        return first
    cure = "Add day_first = true or day_first = false"
    if "ymd" in readings:
        cure += ". If the year is first, write it with four digits"
    raise StampError(f"could have the day or the month first, which changes the times. {cure}", 0)
