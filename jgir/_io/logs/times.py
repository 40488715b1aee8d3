"""Cells as times. `TimeFormat.parse` is the rule, and Polars does the plain cases in bulk."""

import contextlib
import dataclasses
import datetime
import functools
import itertools
import re
import zoneinfo
from collections.abc import Sequence

import numpy as np
import polars as pl

from .columns import Columns
from .grid import DAY, EPOCH, Tick
from .numbers import EXACT_POINT, CellError, Codes, NumberFormat, is_missing, is_number

_CLOCK = re.compile(
    r"(?P<lead>[T_]|,? +)\d{1,2}:\d\d(?P<seconds>:\d\d(?:(?P<mark>[.,])\d+)?)?"
    r"(?P<half> ?[AaPp][Mm])?(?P<zone> ?(?:Z|[-+]\d\d:?\d\d))?$"
)
_NAMED_ZONE = r"^(.*:\d\d(?:[.,]\d+)?(?:\s?[AaPp][Mm])?) ([A-Z]{3,5})( \d{4}|)$"
_UTC = ("UTC", "GMT")
_HOUR = DAY // 24
_ELAPSED = re.compile(r"(\d{1,9}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?")
_MIDNIGHT = re.compile(r"[ T]00:00(?::00(?:\.0+)?)?$")
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE_SHAPE = re.compile(
    rf"\d{{1,4}}(?:[-/.]\d{{1,4}}){{2}}|\d{{4}}[-/]\d\d?|\d\d?/\d{{4}}|\d{{8}}T\d{{6}}"
    rf"|(?:\d{{1,4}}[- ])?{_MONTH}[- ](?:\d\d?,? )?\d{{2,4}}",
    re.IGNORECASE,
)
_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_DATES = (
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y-%m", "%Y/%m", "%m/%Y", "%Y%m%dT%H%M%S", "%Y-%b-%d"),
    *("%d.%m.%Y", "%d.%m.%y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y", "%d/%m/%y"),
    *("%m/%d/%y", "%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%d-%b-%y", "%b %d, %Y", "%B %d, %Y"),
    *("%b %d %Y", "%B %d %Y", "%b %Y", "%B %Y"),
)
_TICK = datetime.timedelta(microseconds=1)
_NO_TIME = "the time is missing. Fill it in."
_CURE = "Correct it, or set `date_format`."
_EXACT = 2**53  # past which a float no longer holds every whole number, as of nanoseconds
_LARGEST = 1e30
_LONGEST = 100  # characters; the patterns are slow on long texts


def is_time(text: str) -> bool:
    """Tell whether a cell looks like a date or a time of day."""
    if len(text) > _LONGEST:
        return False
    date = _CLOCK.sub("", _tidy(_split_zone(text, "")[0]))
    return bool(_ELAPSED.fullmatch(text) or _DATE_SHAPE.fullmatch(date))


def newest_first(ticks: np.ndarray) -> bool:
    """Tell whether the times run backwards, but for a few."""
    steps = np.diff(ticks)
    return (steps < 0).sum() >= max(2, 3 * (steps > 0).sum())


@dataclasses.dataclass(frozen=True)
class TimeFormat:
    """How a time column is spelt.

    `codes` are the strptime codes of the date, or "number", or "elapsed" for 10:42:07 read as
    seconds. `kind` is that of `Grid`. `zone` is the zone of times without an offset.
    """

    codes: str
    kind: str
    zone: str | None = None

    @staticmethod
    def find(cells: pl.Series, columns: Columns) -> "TimeFormat":
        """Choose the format from the first cell, and from the others where it leaves a doubt."""
        if cells.dtype in (pl.Duration, pl.Time):
            return TimeFormat("elapsed", "number")
        if cells.dtype in (pl.Date, pl.Datetime):
            codes, zoned = _DATES[0], getattr(cells.dtype, "time_zone", None)
            timed = (cells.dt.epoch("us") % DAY != 0).any()
        else:
            texts = as_text(cells)
            codes = columns.date_format or _find_codes(texts)
            if codes in ("number", "elapsed"):
                return TimeFormat(codes, "number")
            full = _with_clock(_tidy(texts[0]), codes)
            zoned = "%z" in full or _split_zone(texts[0], codes)[1]
            # The first cell alone does not tell: some programs leave out the time at midnight.
            timed = re.search("%[HI]", full) or texts.str.contains(":", literal=True).any()
        if zoned or (timed and columns.timezone):
            return TimeFormat(codes, "utc", columns.timezone)
        return TimeFormat(codes, "local" if timed else "date")

    def notes(self, columns: Columns) -> list[str]:
        """Tell what was assumed."""
        if self.codes == "elapsed":
            return [f"Read the times in {columns.time!r} as a number of seconds."]
        if self.codes in _COMPACT.values() and columns.date_format is None:
            return [
                f"Read {columns.time!r} as dates of the form {self.codes}. Set `date_format` to "
                '"number" if it is a counter.'
            ]
        return []

    def parse(self, text: str, before: Tick | None, numbers: NumberFormat) -> Tick:
        """Read one cell as a tick. `before`, the tick above, settles an hour that comes twice."""
        early, late = self._readings(text.strip(), numbers)
        return late if before is not None and early <= before else early

    def parse_all(
        self,
        cells: pl.Series,
        before: Tick | None,
        numbers: NumberFormat,
        filled: np.ndarray | None = None,
    ) -> np.ndarray:
        """Read a column as ticks: int64 for dates, and float64 for numbers that it can hold.

        If the rows are in no order, `filled` (rows, columns) marks their values. In an hour that
        comes twice, two rows with one time and the same columns then get one each, and any other
        row gets the one that is nearer to the row above.
        """
        known, twins = self._bulk(cells, numbers), {}
        ticks = known.fill_null(0).to_numpy(writable=True)
        odd = known.is_null().arg_true()
        for index, text in zip(odd, as_text(cells[odd]) if len(odd) else (), strict=True):
            try:
                early, late = self._readings(text, numbers)
            except CellError as error:
                raise CellError(str(error), index) from None
            above = ticks.item(index - 1) if index else before
            turn = early if filled is None else (early + late) // 2
            ticks[index] = late if above is not None and above >= turn else early
            if filled is not None and early != late:
                twins.setdefault((early, late, filled[index].tobytes()), []).append(index)
        for (early, late, _), rows in twins.items():
            if len(rows) == 2:
                ticks[rows] = early, late
        if self.codes == "number" and ticks.min() > _EXACT and ticks.max() < 2**62:
            whole = as_text(cells).cast(pl.Int64, strict=False)
            return ticks if whole.has_nulls() or cells.dtype.is_float() else whole.to_numpy()
        return ticks

    def _readings(self, text: str, numbers: NumberFormat) -> tuple[Tick, Tick]:
        """The first and the last tick that a cell may mean: two in an hour that comes twice."""
        if is_missing(text):
            raise CellError(_NO_TIME)
        if self.kind == "number":
            tick = _seconds(text) if self.codes == "elapsed" else _number(text, numbers)
            return tick, tick
        if (moment := _moment(text, self.codes)) is None:
            raise CellError(f"{text[:60]!r} is not a date of the form {self.codes!r}. {_CURE}")
        name = _split_zone(text, self.codes)[1]
        if not self._agrees(bool(moment.tzinfo or name)):
            raise CellError(
                f"{text!r}: some times have an offset from UTC and some have none. Set "
                "`timezone` to the zone of those without."
            )
        local = (moment.replace(tzinfo=None) - EPOCH) // _TICK
        first, second = self._offsets(moment, name)
        return local - first, local - second

    def _agrees(self, has_offset: bool) -> bool:
        return self.zone is not None or has_offset == (self.kind == "utc")

    def _offsets(self, moment: datetime.datetime, name: str) -> tuple[int, int]:
        """The offset from UTC when the clocks first show a time, and when they last do.

        CST is a time in Chicago, Havana and Shanghai, so only `zone` can give a `name` its offset.
        """
        if moment.tzinfo or name in _UTC or not (name or self.zone):
            return _offset(moment), _offset(moment)
        if self.zone is None:
            raise CellError(
                f"the time ends in {name!r}, which several zones may use. Set `timezone` to the "
                'log\'s zone, such as "America/Chicago".'
            )
        first, last = (moment.replace(tzinfo=zoneinfo.ZoneInfo(self.zone), fold=i) for i in (0, 1))
        if not name and _offset(first) >= _offset(last):
            return _offset(first), _offset(last)
        # Some loggers keep to winter time all year.
        for each in (first, last, *(first.replace(month=month, day=1) for month in (1, 7))):
            if each.tzname() == name:
                return _offset(each), _offset(each)
        why = f"has {first.tzname()!r} then" if name else "put its clocks forward then"
        time = f"{moment} {name}".strip()
        raise CellError(f"{time} does not exist in {self.zone}, which {why}. Check `timezone`.")

    def _bulk(self, cells: pl.Series, numbers: NumberFormat) -> pl.Series:
        """The ticks, with null where the rule for one cell must decide."""
        if cells.dtype in (pl.Duration, pl.Time):
            return cells.cast(pl.Duration("ns")).to_physical() / 1e9
        if cells.dtype in (pl.Date, pl.Datetime):
            return self._bulk_ticks(cells)
        if self.codes == "number":
            ticks = numbers.bulk(cells)
            return ticks.set(ticks.abs() > _LARGEST, None)
        if self.codes == "elapsed":
            return pl.repeat(None, len(cells), dtype=pl.Float64, eager=True)
        return self._bulk_text(as_text(cells))

    def _bulk_ticks(self, moments: pl.Series, name: str = "") -> pl.Series:
        """`name` is the zone that the cells gave. Polars' own table of zones may be old."""
        ticks = moments.dt.epoch("us")
        if not (self.zone or name) or getattr(moments.dtype, "time_zone", None):
            return ticks
        hours, offsets = ticks // _HOUR, {}
        for hour in hours.drop_nulls().unique():
            with contextlib.suppress(CellError, OverflowError):
                start = EPOCH + datetime.timedelta(hours=hour)
                end = start.replace(minute=59, second=59)
                if len(found := {*self._offsets(start, name), *self._offsets(end, name)}) == 1:
                    offsets[hour] = found.pop()
        return ticks - hours.replace_strict(offsets, default=None, return_dtype=pl.Int64)

    def _bulk_text(self, texts: pl.Series) -> pl.Series:
        ticks = pl.repeat(None, len(texts), dtype=pl.Int64, eager=True)
        if "%Z" not in self.codes:
            texts = texts.str.replace(" ?(UTC|GMT)$", "Z")
        if any(_widths(self.codes)):
            texts = pl.Series([_padded(text, self.codes) for text in texts])
        # One column may spell a time in a few ways, as with and without a fraction of a second.
        for _ in range(4):
            if not len(odd := ticks.is_null().arg_true()):
                break
            first, name = _split_zone(texts[odd[0]][:_LONGEST], self.codes)
            codes = _with_clock(first, self.codes).replace(".%f", "%.f").replace("%z", "%#z")
            codes = codes.replace("%Z", name) if "%Z" in codes else f"{codes} {name}".rstrip()
            # Polars reads a bare %f as nanoseconds.
            if "%f" in codes or not self._agrees(bool(name) or "%#z" in codes):
                break
            try:
                moments = texts[odd].str.to_datetime(codes, time_unit="us", strict=False)
            except pl.exceptions.PolarsError:
                break
            # Polars takes the 24 of 1/2/24 for the year 24.
            moments = moments.set(~moments.dt.year().is_between(1000, 9999), None)
            ticks = ticks.scatter(odd, self._bulk_ticks(moments, name))
        return ticks


def _number(text: str, numbers: NumberFormat) -> Tick:
    if not is_number(text):
        raise CellError(f"expected a number, found {text[:60]!r}. {_CURE}")
    if abs(tick := numbers.parse(text, Codes())) > _LARGEST:
        raise CellError(f"{text[:60]!r} is too large for a time.")
    return int(text) if text.isdecimal() and _EXACT < tick < 2**62 else tick


def _seconds(text: str) -> float:
    if not (found := _ELAPSED.fullmatch(text)):
        raise CellError(f"expected a time such as 10:42:07, found {text[:60]!r}.")
    return 3_600 * int(found[1]) + 60 * int(found[2]) + float((found[3] or "0").replace(",", "."))


def join_time(parts: Sequence[str], columns: Columns) -> str:
    """Take a date or its year, month and day, and then a time of day or its parts.

    A `date_format` that has the hour describes the cells with one blank between them.
    """
    if len(parts) == 1 or not all(parts):
        return parts[0] if len(parts) == 1 else ""
    codes = columns.date_format or ""
    if re.search("%[HI]", codes):
        return " ".join(parts)
    first, second = parts[:2]
    whole = first.isdecimal() and second.isdecimal()
    if whole and len(parts) == 2 and re.search("nano|nsec", columns.clock[1], re.IGNORECASE):
        return f"{first}.{second:0>9}"
    if codes:
        used = max(1, len(codes.split()) if " " not in first else 1)
        date = " ".join(parts[:used])
    elif whole and len(first) <= 4:
        used = 3
        century = "" if len(first) != 2 else "19" if first >= "69" else "20"
        date = "-".join([century + first, *(part.zfill(2) for part in parts[1:3])])
    else:
        used, date = 1, _MIDNIGHT.sub("", first)
    return f"{date} {_time_of_day(parts[used:], ' '.join(columns.clock[used:][:1]))}".strip()


def _time_of_day(parts: Sequence[str], name: str) -> str:
    if not parts:
        return ""
    # Such a column often lacks its leading zeros.
    if parts[0].isdecimal() and (packed := re.search("hhmm(ss)?|hrmn", name, re.IGNORECASE)):
        parts = [parts[0].zfill(len(packed[0])), *parts[1:]]
    if parts[0].isdecimal() and len(parts[0]) <= 2:
        hour, minute, second, *rest = (*parts, *["0"] * (3 - len(parts)))
        second = re.sub(r"^\d(?!\d)", r"0\g<0>", second)
        return " ".join([f"{hour:0>2}:{minute:0>2}:{second}", *rest])
    # 18.00.00, 18.00, 1800 and 180000. What follows may be PM, or an offset.
    found = re.fullmatch(r"(\d\d?)\.?(\d\d)(?:\.?(\d\d))?", parts[0])
    return " ".join([":".join(filter(None, found.groups())) if found else parts[0], *parts[1:]])


def _find_codes(texts: pl.Series) -> str:
    if is_missing(first := texts[0]):
        raise CellError(_NO_TIME)
    compact = _COMPACT.get(len(first))
    if compact and re.fullmatch(r"(19|20)\d+", first) and _moment(first, compact):
        # A counter may start at what looks like a date, but does not go on so.
        sample = texts.head(100)
        if 2 * sum(_moment(text, compact) is not None for text in sample) > len(sample):
            return compact
    if re.match(r"(19|20)\d{6}[ T_]\d\d?:", first) and _moment(first, _COMPACT[8]):
        return _COMPACT[8]
    fitting = [codes for codes in _DATES if _moment(first, codes)]
    if not fitting and is_number(first):
        return "number"
    if not fitting and _ELAPSED.fullmatch(first):
        return "elapsed"
    if not fitting:
        raise CellError(f"expected a date or a number, found {first[:60]!r}. {_CURE}")
    # Only the order of day and month can be in doubt: "May" fits %b and %B alike.
    if len(fitting) == 1 or "%m" not in fitting[0]:
        return fitting[0]
    for date in texts.str.extract(r"^([\d/-]+)").drop_nulls().unique(maintain_order=True):
        if len(settled := [codes for codes in fitting if _moment(date, codes)]) == 1:
            return settled[0]
    raise AmbiguousDateError(
        f"{first!r} may have the day or the month first. Set `date_format` to "
        f'"{fitting[0]}" or "{fitting[1]}".',
        fitting[:2],
    )


class AmbiguousDateError(CellError):
    """The cell is well formed, but only the user knows which of `codes` it means."""

    def __init__(self, message: str, codes: list[str]) -> None:
        super().__init__(message)
        self.codes = codes


def as_text(cells: pl.Series) -> pl.Series:
    """Spell the cells of a column of times, or of tags."""
    if cells.dtype in (pl.Time, pl.Duration):
        cells = cells.dt.to_string()
    if not (cells.dtype.is_numeric() or cells.dtype in (pl.String, pl.Null, pl.Date, pl.Datetime)):
        raise CellError(f"expected dates or numbers, found values of type {cells.dtype}.")
    texts = cells.cast(pl.String).fill_null("").str.strip_chars()
    texts = texts.str.replace(EXACT_POINT, ".", literal=True)
    return texts.str.strip_suffix(".0") if cells.dtype.is_float() else texts


def _tidy(text: str) -> str:
    """Respell what strptime refuses: a named UTC, whole hours' offset, nanoseconds, 18.00.00."""
    text = re.sub(r"(?<=\d )(\d\d?)\.(\d\d)\.(\d\d)$", r"\1:\2:\3", text)
    text = re.sub(r" ?(?:UTC|GMT)(?=[-+]\d)", "", re.sub(" ?(?:UTC|GMT)$", "Z", text))
    text = re.sub(r"(:\d\d[.,]\d{6})\d+", r"\1", text.replace("\u202f", " "))
    return re.sub(r"(:\d\d(?:[.,]\d+)? ?[-+]\d\d)$", r"\1:00", text)


def _with_clock(text: str, codes: str) -> str:
    """Extend the codes of a date with those of the time of day in `text`."""
    clock = None if re.search("%[HI]", codes) else _CLOCK.search(text)
    if clock is None:
        return codes
    codes += clock["lead"] + ("%I:%M" if clock["half"] else "%H:%M")
    codes += (":%S" if clock["seconds"] else "") + (f"{clock['mark']}%f" if clock["mark"] else "")
    for part, code in (("half", "%p"), ("zone", "%z")):
        if clock[part]:
            codes += " " * clock[part].startswith(" ") + code
    return codes


def _split_zone(text: str, codes: str) -> tuple[str, str]:
    """Take a name such as CST out of a time, unless `codes` spell it out or `_tidy` reads it."""
    found = re.match(_NAMED_ZONE, text[:_LONGEST])
    if not found or found[2] in codes or (found[2] in _UTC and "%Z" not in codes):
        return text, ""
    return found[1] + found[3], found[2]


@functools.cache
def _widths(codes: str) -> tuple[int, ...]:
    """For each word of `codes`, its digits if it packs several numbers as %H%M does, or else 0."""
    packed = re.compile("(%[YjymdHIMS]){2,}").fullmatch
    return tuple(len(EPOCH.strftime(word)) if packed(word) else 0 for word in codes.split())


def _padded(text: str, codes: str) -> str:
    """Restore the zeros that a number has lost: strptime takes 100 for 10:00, and not 01:00."""
    words = zip(text.split(), itertools.chain(_widths(codes), itertools.repeat(0)), strict=False)
    return " ".join(word.zfill(width) if word.isdecimal() else word for word, width in words)


def _moment(text: str, codes: str) -> datetime.datetime | None:
    """The time as it is written, with any offset but no named zone."""
    if len(text) > _LONGEST:
        return None
    text, codes = _split_zone(text, codes)[0], codes.replace(" %Z", "")
    text = _padded(text, codes) if any(_widths(codes)) else text
    # A month's name may be short in May and long in June.
    spellings = (codes, codes.replace("%b", "%B")) if "%b" in codes else (codes,)
    for spelling in spellings:
        for candidate in (_tidy(text), text):
            try:
                return datetime.datetime.strptime(candidate, _with_clock(candidate, spelling))
            except (ValueError, re.error):
                continue
    # Of all fields, only the hour can be 00 and not 24.
    start = re.sub(r"24(?=(?::?00){0,2}(?:\.0+)?(?:Z|[-+]\d\d:?\d\d)?$)", "00", text, count=1)
    day = _moment(start, codes) if start != text else None
    return day + datetime.timedelta(days=1) if day and day.year < 9999 else None


def _offset(moment: datetime.datetime) -> int:
    return (moment.utcoffset() or datetime.timedelta()) // _TICK
