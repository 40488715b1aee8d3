"""Which columns of a log to read, and the options that settle what a file leaves open."""

import collections
import dataclasses
import difflib
import functools
import math
import numbers
import operator
import re
import unicodedata
import zoneinfo
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..._core.errors import InputError
from .grid import Period
from .numbers import EXACT_POINT, PLAIN_NUMBER, Codes

Missing = tuple[float | str, ...] | dict[str, tuple[float | str, ...]]
FORMULA_START = r"[=+\-@\t\r]"
_SEPARATOR = re.compile(r"[\t !#-*,/:-@\[-`{-~]")
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "blank": " ", "space": " "}
_COMPARISONS = {
    ">": operator.gt,
    ">=": operator.ge,
    "<": operator.lt,
    "<=": operator.le,
    "==": operator.eq,
    "!=": operator.ne,
}


class Condition(NamedTuple):
    """When the plant runs: `column comparison number`."""

    column: str
    comparison: str
    number: float

    @staticmethod
    def parse(text: str) -> "Condition":
        """Read "flow > 0", or a column's name alone, which means that it is not 0."""
        pattern = rf"([^<>=]*[^<>=!\s])\s*(?:([<>]=?|[=!]=)\s*({PLAIN_NUMBER.pattern}))?"
        found = re.fullmatch(pattern, text.strip()) if isinstance(text, str) else None
        if not found or not math.isfinite(number := float(found[3] or 0)):
            raise InputError(
                f"`running` is {text!r}; expected a column's name, or one comparison of a column "
                f'with a number, such as "flow > 0". Compare with {", ".join(_COMPARISONS)}.'
            )
        return Condition(found[1], found[2] or "!=", number)

    def holds(self, values: float | np.ndarray) -> np.ndarray:
        return np.asarray(_COMPARISONS[self.comparison](values, self.number))

    @property
    def example(self) -> float:
        """A value for which it holds."""
        step = 1 + abs(self.number)
        return next(x for x in (self.number + i * step for i in (0, 1, -1)) if self.holds(x))


@dataclasses.dataclass(frozen=True)
class Columns:
    """The columns to read, by name. In a file with no header they are "1", "2" and so on.

    `parameters` feed entries of time-varying matrices. The options are found from the file if
    None: `period` (a number, in seconds for dates, or text such as "10 min"), `date_format`
    (strptime codes, or "number"), `timezone` (of times without an offset), `decimal`,
    `separator`, `encoding`, `sheet` (name, or number from 1), `header` (whether there is one)
    and `empty_rows` ("skip" or "missing", for a log without a time column). `running` says when
    the plant runs: a column that is not 0 then, or a comparison such as "flow > 0".

    `time` may be several columns. `missing` has codes and words for no value, for all columns or
    by column. With `tag` and `value`, each row holds one signal, and the names are tags.
    `resample` is "hold", "mean" or "none", and `duplicates` is "first", "last" or "sort".
    `modes` are the inputs that are states, and `angles` has the period of each column that wraps.
    """

    outputs: tuple[str, ...]
    inputs: tuple[str, ...] = ()
    time: str | tuple[str, ...] | None = None
    parameters: tuple[str, ...] = ()
    _: dataclasses.KW_ONLY
    period: float | str | None = None
    date_format: str | None = None
    timezone: str | None = None
    decimal: str | None = None
    separator: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    header: bool | None = None
    empty_rows: str | None = None
    running: str | None = None
    missing: Missing | None = None
    tag: str | None = None
    value: str | None = None
    resample: str | None = None
    duplicates: str | None = None
    modes: tuple[str, ...] | None = None
    angles: dict[str, float] | None = None

    def __post_init__(self) -> None:
        respell = functools.partial(object.__setattr__, self)
        for role in ("outputs", "inputs", "parameters"):
            respell(role, _names(role, getattr(self, role)))
        if self.time is not None:
            first, *rest = _names("time", self.time) or [_name("time", self.time)]
            respell("time", (first, *rest) if rest else first)
        for role in ("tag", "value"):
            if getattr(self, role) is not None:
                respell(role, _name(role, getattr(self, role)))
        if isinstance(self.missing, Mapping):
            respell("missing", {str(x): _codes(codes) for x, codes in self.missing.items()} or None)
        elif self.missing is not None:
            respell("missing", _codes(self.missing) or None)
        respell("separator", _SEPARATOR_NAMES.get(str(self.separator), self.separator))
        modes = tuple(_among("modes", x, self.inputs) for x in _names("modes", self.modes))
        respell("modes", tuple(dict.fromkeys(modes)) or None)
        respell("angles", _angles(self.angles, self.numbers) or None)
        self._check_names()
        self._check_options()

    def _check_names(self) -> None:
        if not self.outputs:
            raise InputError("`outputs` is empty. Name at least one column.")
        if (self.tag is None) != (self.value is None):
            raise InputError(
                "`tag` and `value` go together: the column that says which signal a row holds, "
                "and the column with its value."
            )
        # Two time columns may differ in case alone, as MM and mm do.
        distinct = tuple({name_key(name): name for name in self.clock}.values())
        clock = distinct if len(set(self.clock)) == len(self.clock) else self.clock
        for roles, names in {
            "`parameters`": self.parameters,
            "`outputs`, `inputs` and `time`": self.outputs + self.inputs + clock,
            "`running` and `time`": (self.condition.column, *clock) if self.condition else (),
            "`tag`, `value` and `time`": self.names[:2] + clock if self.tag else (),
            "`modes` and `angles`": (*(self.modes or ()), *(self.angles or ())),
        }.items():
            counts = collections.Counter(map(name_key, names))
            if twice := [name for name in names if counts[name_key(name)] > 1]:
                raise InputError(f"Column {twice[-1]!r} is named twice in {roles}. Name it once.")
        for name in self.missing if isinstance(self.missing, dict) else ():
            _among("missing", name, (*self.numbers, *filter(None, [self.value])))

    def _check_options(self) -> None:
        for key, valid, expected in (
            ("date_format", _is_date_format, 'strptime codes such as "%d/%m/%Y", or "number"'),
            ("timezone", zoneinfo.ZoneInfo, 'a time zone such as "Europe/Berlin" or "UTC"'),
            ("decimal", lambda mark: mark in (".", ","), '"." or ","'),
            ("separator", _SEPARATOR.fullmatch, 'one character such as ";", or "tab" or "blank"'),
            ("encoding", "a".encode, 'an encoding such as "utf-8" or "cp1252"'),
            ("sheet", _is_sheet, "a sheet's name, or its number from 1"),
            ("header", lambda flag: isinstance(flag, bool), "true or false"),
            ("empty_rows", lambda rule: rule in ("skip", "missing"), '"skip" or "missing"'),
            ("resample", lambda rule: rule in ("hold", "mean", "none"), '"hold", "mean" or "none"'),
            ("duplicates", lambda x: x in ("first", "last", "sort"), '"first", "last" or "sort"'),
        ):
            value = getattr(self, key)
            try:
                accepted = value is None or valid(value)
            except (LookupError, OSError, TypeError, ValueError):
                accepted = False
            if not accepted:
                raise InputError(f"`{key}` is {value!r}; expected {expected}.")
        period = None if self.period is None else Period.parse(self.period)
        for key in ("period", "date_format", "timezone", "resample", "duplicates", "tag"):
            if self.time is None and getattr(self, key) is not None:
                raise InputError(f"`{key}` needs a time column. Name that column in `time`.")
        if self.resample == "none" and period:
            raise InputError('`resample` "none" keeps the true times. Leave out `period`.')
        if self.resample in ("hold", "mean") and (period is None or period.months):
            raise InputError(
                f'`resample` "{self.resample}" needs a `period` of fixed length, such as "1 min".'
            )

    @functools.cached_property
    def clock(self) -> tuple[str, ...]:
        """The columns that hold the time."""
        return _names("time", self.time)

    @property
    def keeps_repeats(self) -> bool:
        """Whether rows of one time are all kept."""
        return self.resample == "none" and self.duplicates in (None, "sort")

    @functools.cached_property
    def codes(self) -> tuple[Codes, ...]:
        """What `missing`, `modes` and `running` say of the cells of each of `numbers`."""
        own = self.missing if isinstance(self.missing, dict) else {}
        given = {name_key(name): codes for name, codes in own.items()}
        shared = self.missing if isinstance(self.missing, tuple) else ()
        shared += given.get(name_key(self.value or ""), ())
        switch = self.condition and name_key(self.condition.column)
        modes, codes = set(map(name_key, self.modes or ())), []
        for at, key in enumerate(map(name_key, self.numbers)):
            states = "two" if key == switch and at >= len(self.outputs) else "none"
            codes.append(Codes.of(given.get(key, ()) + shared, "any" if key in modes else states))
        return tuple(codes)

    @functools.cached_property
    def places(self) -> dict[str, list[int]]:
        """The places in `numbers` of each name, by its key."""
        places: dict[str, list[int]] = {}
        for at, name in enumerate(self.numbers):
            places.setdefault(name_key(name), []).append(at)
        return places

    @functools.cached_property
    def condition(self) -> Condition | None:
        return None if self.running is None else Condition.parse(self.running)

    @functools.cached_property
    def numbers(self) -> tuple[str, ...]:
        """The columns read as numbers: outputs, inputs, parameters, and that of `running`.

        The last is there even if it has another role too, since it is held where it is missing.
        """
        switch = () if self.condition is None else (self.condition.column,)
        return self.outputs + self.inputs + self.parameters + switch

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        """All the columns read: `numbers`, or else the value and the tag, and then the time."""
        return (*((self.value, self.tag) if self.value and self.tag else self.numbers), *self.clock)


def name_key(name: str) -> str:
    """Reduce a name to what counts in a match: not case, spacing or a spreadsheet's text mark."""
    name = re.sub(f"^'+(?={FORMULA_START})", "", name.strip()).replace(EXACT_POINT, ".")
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def listing(names: Sequence[str]) -> str:
    """Spell names for a message, which must not grow with the file."""
    return ", ".join(repr(name[:60]) for name in names[:60]) + ", ..." * (len(names) > 60) or "none"


def labels(present: Sequence[str]) -> list[str]:
    """What the columns go by: each by its name, or by its number if it has no name of its own."""
    counts = collections.Counter(present)
    unnamed = re.compile(r"\s*|Unnamed: \d+")  # The second is what pandas makes of the first.
    return [
        str(i) if counts[x] > 1 or unnamed.fullmatch(x) else x for i, x in enumerate(present, 1)
    ]


def locate(names: Sequence[str], present: Sequence[str], source: str) -> tuple[int, ...]:
    """Find the position of each of `names` among the columns `present`, or among their `labels`."""
    keys, known, positions = list(map(name_key, present)), labels(present), []
    for name, key in zip(names, map(name_key, names), strict=True):
        found = [i for i, other in enumerate(keys) if other == key]
        exact = [i for i in found if present[i] == name]
        found = exact or found or [i for i, label in enumerate(known) if label == key]
        if not found:
            close = difflib.get_close_matches(key, keys, n=1)
            hint = f" Did you mean {present[keys.index(close[0])]!r}?" if close else ""
            shown = listing(known[: filled_width(present)])
            raise InputError(f"{source} has no column {name!r}. Its columns are {shown}.{hint}")
        if len(found) > 1:
            raise InputError(
                f"{source}: columns {found[0] + 1} and {found[1] + 1} are both named "
                f'{name!r}. Ask for one by its number, as "{found[0] + 1}", or rename it.'
            )
        positions.append(found[0])
    return tuple(positions)


def filled_width(fields: Sequence[str]) -> int:
    """Count the fields up to the last that is not empty."""
    return next((i for i in range(len(fields), 0, -1) if fields[i - 1].strip()), 0)


def _name(role: str, name: object) -> str:
    if isinstance(name, bool) or not isinstance(name, str | int) or not str(name).strip():
        raise InputError(f"`{role}` holds {name!r}; expected the name of a column.")
    return str(name)


def _names(role: str, names: object) -> tuple[str, ...]:
    if names is None:
        return ()
    if isinstance(names, str | bytes | dict) or not isinstance(names, Iterable):
        names = [names]
    return tuple(_name(role, name) for name in names)


def _among(option: str, name: str, names: Sequence[str]) -> str:
    """Spell a name that an option gives as `names` do."""
    for known in names:
        if name_key(known) == name_key(name):
            return known
    role = "inputs" if option == "modes" else "columns that are read"
    raise InputError(f"`{option}` names {name!r}, which is not among the {role}: {listing(names)}.")


def _angles(option: object, names: Sequence[str]) -> dict[str, float]:
    if not isinstance(periods := {} if option is None else option, Mapping) or not all(
        isinstance(x, numbers.Real) and type(x) is not bool and 0 < float(x) < math.inf
        for x in periods.values()
    ):
        raise InputError(f'`angles` is {option!r}; expected periods above 0, as {{"vane": 360}}.')
    return {_among("angles", str(name), names): float(x) for name, x in periods.items()}


def _codes(codes: object) -> tuple[float | str, ...]:
    """Check what `missing` gives for a column: one code, or a list of them."""
    if isinstance(codes, str | Mapping) or not isinstance(codes, Iterable):
        codes = [codes]
    return tuple(map(_code, codes))


def _code(code: object) -> float | str:
    if isinstance(code, str):
        return str(code)
    if isinstance(code, numbers.Integral) and type(code) is not bool and abs(int(code)) < 2**63:
        return int(code)
    if isinstance(code, float | np.floating):
        return float(code)
    raise InputError(
        f'`missing` holds {code!r}; expected numbers and words, as in [-200, "MM"], or such a '
        "list for each column."
    )


def _is_date_format(codes: str) -> bool:
    known = re.fullmatch(r"(?:[^%]|%[aAbBdfHIjmMpSyYzZUWwGuV%])+", codes)
    used = re.findall("%[^%]", codes)
    return codes == "number" or (bool(known) and 0 < len(used) == len(set(used)))


def _is_sheet(sheet: object) -> bool:
    return isinstance(sheet, str) or (type(sheet) is int and sheet >= 1)
