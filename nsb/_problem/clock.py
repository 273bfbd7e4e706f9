"""The user's own clock. A bridge's time begins at 0, but a time course may begin on day 2, at E6.5 or on a date."""

import datetime
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nsb._spelling.labels import DATE, SECONDS, parse_label, plain_number
from nsb._util.errors import InputError
from nsb._util.names import fold, shown

_WRITTEN = (str, datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)


@dataclass(frozen=True)
class Clock:
    """Converts between your times and the time since the start. The default changes nothing.

    Args:
        origin: Your number for the start.
        unit: What your numbers count: seconds, minutes, hours, days or weeks.
        labels: Each snapshot's time as it was written, and its number.
        date: The date of your number 0, in ISO form.
        date_format: The form of dates that are not ISO.
        column: The name of the time.
        birth: Where your numbers are ages, the number in the file at which every life began.

    >>> clock = nsb.Clock(origin=2, unit="days", labels={"day 2": 2, "day 7": 7})
    >>> clock.elapsed(3), clock.elapsed("72h"), clock.own(1), clock.name(5)
    (1.0, 1.0, 3.0, 'day 7')
    """

    origin: float = 0.0
    unit: str | None = None
    labels: dict[str, float] = field(default_factory=dict)
    date: str | None = None
    date_format: str | None = None
    column: str = "t"
    birth: float = 0.0

    def __post_init__(self) -> None:
        if self.unit not in SECONDS and (self.unit is not None or self.date):
            raise InputError(f"a clock's unit must be one of {list(SECONDS)}, but got {self.unit!r}")

    @property
    def times(self) -> list[float]:
        """Those of the snapshots, since the start."""
        return sorted({self._rounded(number - self.origin) for number in self.labels.values()})

    def elapsed(self, time: Any, name: str = "the time") -> float:
        """The time since the start, of a number on your clock, a label, a date or a duration."""
        text = str(time).strip()
        number = plain_number(text)
        if isinstance(time, datetime.timedelta | np.timedelta64):
            return self._counted(np.timedelta64(time, "us"), name)
        if number is None or (self.date and number > 1e7 and text.isdigit()):  # a date may be written as 20240131
            number = self._number_of(text)
        if number is None:
            raise InputError(f"{name} must be {self.wanted()}, but got {time!r}")
        # The file's times may have passed through float32.
        near = (each for each in self.labels.values() if abs(each - number) <= 1e-6 * self.times[-1])
        return self._rounded(next(near, number) - self.origin)

    def own(self, elapsed: float) -> float:
        """Your number for a time since the start."""
        return self._rounded(elapsed + self.origin)

    def name(self, elapsed: float) -> str:
        """Its label or its date if it has one, and otherwise your number for it."""
        for label, number in self.labels.items():
            if math.isclose(self._rounded(number - self.origin), elapsed, rel_tol=1e-6):
                return label if self.date or plain_number(label) is None else f"{number:.12g}"
        if self.date and self.unit:
            date = np.datetime64(self.date, "s") + round(self.own(elapsed) * SECONDS[self.unit])
            return str(date).removesuffix("T00:00:00")
        return f"{self.own(float(f'{elapsed:.6g}')):.12g}"

    def since_start(self, times: Any, name: str) -> Any:
        """An argument with its labels, dates and durations converted. Its numbers count from the start already."""
        if isinstance(times, _WRITTEN):
            return self.elapsed(times, name)
        if isinstance(times, list | tuple):
            return [self.since_start(each, name) for each in times]
        if getattr(getattr(times, "dtype", None), "kind", "f") in "mMOUT":
            return self.since_start(list(np.ravel(times)), name)
        return times

    def wanted(self) -> str:
        """What a time may be, for a message."""
        if self.labels:
            return f"a time such as those of the snapshots ({shown(map(self.name, self.times))})"
        return "a number or a date" if self.date else "a number"

    def _rounded(self, number: float) -> float:
        return float(f"{number:.12g}") if self.labels or self.origin else number  # 0.1 + 0.2 and 0.3 are one time

    def _counted(self, duration: Any, name: str) -> float:
        if self.unit is None:
            raise InputError(f"{name} must be a number, since the data's times have no unit, but got {duration}")
        return float(duration / np.timedelta64(SECONDS[self.unit], "s"))

    def _number_of(self, text: str) -> float | None:
        for label, number in self.labels.items():
            if text == label or (text not in self.labels and fold(label) == fold(text)):
                return number
        if DATE.search(text) or (self.date and text.isdigit()):
            from nsb._spelling.dates import one_date  # which needs pandas

            time = one_date(text, self.date_format)
            if time is None or not self.unit or (time.dtype.kind == "M") != bool(self.date):
                return None
            return self._counted(time - np.datetime64(self.date) if self.date else time, text)
        parsed, usual = parse_label(text), [each for each in map(parse_label, self.labels) if each]
        if parsed is None or parsed.words not in ("", *(each.words for each in usual)):
            return None
        if not self.labels and not (parsed.unit and self.unit):
            return None
        return parsed.counted_in(self.unit, signed=min(self.labels.values(), default=0) < 0)
