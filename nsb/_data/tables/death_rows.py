"""A table of deaths, some of whose rows may be censored lives. Those need a time but no place."""

import re
from typing import NamedTuple

import numpy as np

from nsb._data.columns.events import Flags
from nsb._data.columns.flag_signs import coded, flag_warnings, marks_just
from nsb._data.columns.missing import Codes
from nsb._data.columns.numbers import weights_in
from nsb._data.tables.sources import Table
from nsb._problem.censoring import Lives
from nsb._problem.clock import Clock
from nsb._problem.mass import ROUNDING
from nsb._util.errors import InputError

_ENTRY = re.compile(r"(?i)(?<![a-z])(entry|enter(ed)?|enrol+(ment|ed)?|trunc[a-z]*)(?![a-z])|^t?_?start$|^t_?0$")


class DeathRows(NamedTuple):
    table: Table  # all the rows that are used
    dead: np.ndarray  # a mask of them
    reasons: tuple[str, str] | None = None

    @classmethod
    def of(cls, table: Table, place: list[int], flags: Flags, codes: Codes) -> "DeathRows":
        if table.event is None or not len(table.sheet):
            table = table.complete(codes, place)
            return cls(table, np.ones(len(table.sheet), bool))
        sheet = table.complete(codes, []).sheet
        events = flags.read(sheet, table.event, codes)
        advice = "if such rows are censored, list NA among problem.censored_values"
        sheet.require(events.dead | events.living | events.blank_lives, table.event, "is no event", advice)
        if not events.dead.any():
            raise InputError(f"{sheet.file} has no row where {events.reasons[0]}; check problem.event")
        deaths = table._replace(sheet=sheet.without(~events.dead)).complete(codes, place).sheet
        if len(deaths) < events.dead.sum():
            raise InputError(
                f"{sheet.file}: {events.dead.sum() - len(deaths):,} deaths have no place, and to skip them would lower "
                "the killed mass; give every death a place, or take the coordinates out of the file"
            )
        sheet.notes.append(events.counted(events.dead, "rows are deaths"))
        return cls(table._replace(sheet=sheet), events.dead, events.reasons)

    @property
    def deaths(self) -> Table:
        return self.table._replace(sheet=self.table.sheet.without(~self.dead))

    def lives(self, times: np.ndarray, entries: np.ndarray) -> Lives:
        sheet, weight, entry = self.table.sheet, self.table.weight, self.table.entry
        if entry is not None:
            before = (entries < times) | (entries == 0) | ((entries == times) & ~self.dead)
            sheet.require(before, entry, "is not before the end of its life (problem.entry)")
        return Lives(times, self.dead, np.ones(len(times)) if weight is None else weights_in(sheet, weight), entries)

    def warnings(self, flags: Flags, place: list[int], guessed: bool, lives: Lives | None) -> list[str]:
        """Of columns that may say more of these lives than is read."""
        sheet, free = self.table.sheet, self.table.sheet.rest(self.table.taken)
        doubted = [i for i in free if (guessed if i in place else flags.event is None)]
        telling = []
        if lives and flags.event is None:
            last = lives.times * ROUNDING >= lives.times.max()
            telling = [i for i in coded(sheet, doubted) if marks_just(sheet.labels(i)[1], last)]
        return flag_warnings(sheet, doubted, place, telling=telling) + [
            f"Warning: {sheet.where(None, i)} looks like a delayed entry, but every life is taken to be in view from "
            f"the start; if it is one, set problem.entry={sheet.names[i]}."
            for i in free
            if self.table.entry is None and _ENTRY.search(sheet.names[i])
        ]


def piled_up(lives: Lives, file: str, horizon: float, clock: Clock) -> list[str]:
    """Lives that end with the study are no deaths, but without problem.event they count as such."""
    moments, index = np.unique(lives.times, return_inverse=True)
    counts = np.bincount(index, lives.weights) / lives.unit
    last = counts[-1]
    usual = counts[-3:-1].mean() if len(counts) > 1 else 0.0
    many = last >= 0.1 * counts.sum() or last - usual > 4 * usual**0.5
    if last < 3 or last <= 2 * usual or not many or not 0 < moments[-1] <= horizon * ROUNDING:
        return []
    end = clock.name(moments[-1])
    return [
        f"Warning: {file}: {last / counts.sum():.0%} of the lives share the last time, {end}, and are probably "
        f"censored, but count as deaths; set problem.event to a column of flags, or problem.horizon below {end}, or "
        "problem.event=none if they died."
    ]


def to_cells_end(lives: Lives, duration: float) -> Lives:
    """A life that is lost at or after a cell's centre is at risk of all its deaths, and so in view to its end."""
    centre = lives.times[lives.dead][0]
    ends = centre + duration * (np.floor((lives.times - centre) / duration + 1e-6) + 0.5)
    return lives._replace(times=np.where(lives.dead, lives.times, np.maximum(lives.times, ends)))
