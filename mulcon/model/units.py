"""Units of time and frequency. Stored times are in the plant's unit, and frequencies in radians per that."""

import math
from typing import NamedTuple

from mulcon.errors import MulconError

#: The first name of each unit is its canonical one.
_SECONDS_BY_UNIT: dict[str, float] = {
    name: seconds
    for seconds, names in {
        1e-6: "us µs microsecond microseconds",
        1e-3: "ms msec msecs millis millisecond milliseconds",
        1.0: "s sec secs second seconds",
        60.0: "min mins minute minutes",
        1e3: "ks",
        3600.0: "h hr hrs hour hours",
        86400.0: "d day days",
    }.items()
    for name in names.split()
}
#: The radians per second in each named unit.
_RADIANS_PER_SECOND = {
    "Hz": math.tau,
    "kHz": 1e3 * math.tau,
    "MHz": 1e6 * math.tau,
    "GHz": 1e9 * math.tau,
    "mHz": 1e-3 * math.tau,
    "rpm": math.tau / 60,
}
#: The radians in each angle of a unit such as "rad/min".
_RADIANS_BY_ANGLE = {"rad": 1.0, "krad": 1e3, "cycle": math.tau, "cycles": math.tau, "rev": math.tau}
_UNITS_MEND = "The units are Hz, kHz, MHz, mHz, rpm, and rad or cycles per time unit, as in rad/s."


def normalize_time_unit(unit: str) -> str:
    """Return the canonical name of the time `unit`, such as "min" for "Minutes"; empty if it is unknown."""
    seconds = _SECONDS_BY_UNIT.get(unit.lower())
    return next((name for name, value in _SECONDS_BY_UNIT.items() if value == seconds), "")


def convert_time(amount: float, unit: str, plant_unit: str) -> float:
    """Convert the time `amount` from `unit` to `plant_unit`. An empty `unit` means `plant_unit`."""
    if not unit or unit.lower() == plant_unit.lower():
        return amount
    if unit.lower() not in _SECONDS_BY_UNIT:
        raise MulconError(f"unknown time unit '{unit}'", "The units are us, ms, s, min, ks, h and d.")
    if plant_unit.lower() not in _SECONDS_BY_UNIT:
        raise MulconError(
            f"the plant names no time unit that '{unit}' can be converted to",
            "Give a number without a unit, or set time_unit in the plant's file.",
        )
    return amount * _SECONDS_BY_UNIT[unit.lower()] / _SECONDS_BY_UNIT[plant_unit.lower()]


class DisplayUnit(NamedTuple):
    """A unit in which frequencies are displayed."""

    name: str
    #: The number of these units in one radian per time unit of the plant.
    scale: float = 1.0

    def label(self, noun: str) -> str:
        """Return the heading `noun`, followed by the unit unless that is radians per time unit."""
        return noun if self.scale == 1 else f"{noun} ({self.name})"

    @property
    def location_heading(self) -> str:
        """The heading of a column of the frequencies at which other values occur."""
        return "at ω" if self.scale == 1 else f"at {self.name}"


#: Leaves values and headings unchanged.
STORED_UNIT = DisplayUnit("")


def get_display_unit(unit: str, time_unit: str) -> DisplayUnit:
    """Return the display unit named `unit` for a plant with `time_unit`; if it is empty, radians per that."""
    return DisplayUnit(unit or f"rad/{time_unit or 'time'}", 1 / convert_frequency(1.0, unit, time_unit))


def normalize_frequency_unit(unit: str) -> str:
    """Return the canonical spelling of the frequency `unit`. Raise MulconError if it is unknown.

    Case is ignored, except in the prefix that distinguishes MHz from mHz.
    """
    angle, _, time = unit.lower().partition("/")
    if angle in _RADIANS_BY_ANGLE and time:
        return f"{angle}/{normalize_time_unit(time) or time}"
    if unit == "mhz":
        raise MulconError("the frequency unit 'mhz' is ambiguous", "Write MHz or mHz.")
    for name in _RADIANS_PER_SECOND:
        if name.lower() == unit.lower() and (name.lower() != "mhz" or name[0] == unit[0]):
            return name
    raise MulconError(f"unknown frequency unit {unit!r:.40}", _UNITS_MEND)


def convert_frequency(amount: float, unit: str, time_unit: str) -> float:
    """Convert the frequency `amount` from `unit` to radians per `time_unit`. An empty `unit` means that."""
    if not unit:
        return amount
    angle, _, time = (unit := normalize_frequency_unit(unit)).partition("/")
    radians, time = (_RADIANS_BY_ANGLE[angle], time) if time else (_RADIANS_PER_SECOND[unit], "s")
    if time == (time_unit.lower() or "time"):
        return amount * radians
    if not normalize_time_unit(time):
        raise MulconError(f"unknown frequency unit {unit!r:.40}", _UNITS_MEND)
    if not normalize_time_unit(time_unit):
        raise MulconError(
            f"the plant names no time unit that '{unit}' can be converted to",
            "Use radians per time unit, with no suffix, or set time_unit in the plant's file.",
        )
    return amount * radians / convert_time(1.0, time, time_unit)


def check_display_unit(unit: str, time_unit: str) -> str:
    """Return `unit` as `Settings.frequency_unit` holds it. It must be convertible to `time_unit`."""
    if unit.lower() == "rad" or convert_frequency(1.0, unit, time_unit) == 1:
        return ""
    return normalize_frequency_unit(unit)
