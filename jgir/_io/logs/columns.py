"""Which columns of a log to read, and the options that settle what a file leaves open."""

import codecs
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
        for role in ("outputs", "inputs", "parameters"):
            object.__setattr__(self, role, _names(role, getattr(self, role)))
        if self.time is not None:
            first, *rest = _names("time", self.time) or [_name("time", self.time)]
            object.__setattr__(self, "time", (first, *rest) if rest else first)
        for role in ("tag", "value"):
            if getattr(self, role) is not None:
                object.__setattr__(self, role, _name(role, getattr(self, role)))
        if self.missing is not None:
            object.__setattr__(self, "missing", _missing(self.missing) or None)
        if isinstance(self.separator, str) and self.separator in _SEPARATOR_NAMES:
            object.__setattr__(self, "separator", _SEPARATOR_NAMES[self.separator])
        if not self.outputs:
            raise InputError("`outputs` is empty. Name at least one column.")
        _refuse_repeats(self.parameters, "`parameters`")
        signals = self.outputs + self.inputs
        _refuse_repeats(signals + self._distinct, "`outputs`, `inputs` and `time`")
        if self.condition and name_key(self.condition.column) in map(name_key, self.clock):
            raise InputError("`running` names the time column. Name a column of numbers.")
        modes = tuple(_among("modes", x, self.inputs) for x in _names("modes", self.modes))
        object.__setattr__(self, "modes", tuple(dict.fromkeys(modes)) or None)
        object.__setattr__(self, "angles", _angles(self.angles, self.numbers, modes) or None)
        self._check_options()
        self._check_together()

    def _check_options(self) -> None:
        for key, valid, expected in (
            ("date_format", _is_date_format, 'strptime codes such as "%d/%m/%Y", or "number"'),
            ("timezone", zoneinfo.ZoneInfo, 'a time zone such as "Europe/Berlin" or "UTC"'),
            ("decimal", lambda mark: mark in (".", ","), '"." or ","'),
            ("separator", _is_separator, 'one character such as ";", or "tab" or "blank"'),
            ("encoding", _is_encoding, 'an encoding such as "utf-8" or "cp1252"'),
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

    def _check_together(self) -> None:
        period = None if self.period is None else Period.parse(self.period)
        if (self.tag is None) != (self.value is None):
            raise InputError(
                "`tag` and `value` go together: the column that says which signal a row holds, "
                "and the column with its value."
            )
        for key in ("period", "date_format", "timezone", "resample", "duplicates", "tag"):
            if self.time is None and getattr(self, key) is not None:
                raise InputError(f"`{key}` needs a time column. Name that column in `time`.")
        if self.tag is not None:
            _refuse_repeats(self.names[:2] + self._distinct, "`tag`, `value` and `time`")
        if self.resample == "none" and period:
            raise InputError(
                '`resample` is "none", which keeps the true times. Leave out `period`.'
            )
        if self.resample in ("hold", "mean") and (period is None or period.months):
            raise InputError(
                f'`resample` is "{self.resample}", which needs a `period` of fixed length, such as '
                '"1 min".'
            )
        for name in self.missing if isinstance(self.missing, dict) else ():
            _among("missing", name, (*self.numbers, *filter(None, [self.value])))

    @functools.cached_property
    def clock(self) -> tuple[str, ...]:
        """The columns that hold the time."""
        return (self.time,) if isinstance(self.time, str) else self.time or ()

    @property
    def _distinct(self) -> tuple[str, ...]:
        """`clock`, but for a name that differs from another in case alone, as MM and mm do."""
        if len(set(self.clock)) < len(self.clock):
            return self.clock
        return tuple({name_key(name): name for name in self.clock}.values())

    @functools.cached_property
    def codes(self) -> tuple[Codes, ...]:
        """What `missing`, `modes` and `running` say of the cells of each of `numbers`."""
        own = self.missing if isinstance(self.missing, dict) else {}
        given = {name_key(name): codes for name, codes in own.items()}
        shared = self.missing if isinstance(self.missing, tuple) else ()
        shared += given.get(name_key(self.value or ""), ())
        codes = [Codes.of(given.get(name_key(name), ()) + shared) for name in self.numbers]
        for at in self.places(self.condition.column) if self.condition else ():
            codes[at] = codes[at]._replace(states="two" if at >= len(self.outputs) else "none")
        for at in (at for name in self.modes or () for at in self.places(name)):
            codes[at] = codes[at]._replace(states="any")
        return tuple(codes)

    def places(self, name: str) -> list[int]:
        """Where a column is in `numbers`."""
        return self.tags[name_key(name)]

    @functools.cached_property
    def tags(self) -> dict[str, list[int]]:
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


def is_column_number(key: str) -> bool:
    return re.fullmatch(r"[1-9][0-9]{0,5}", key) is not None


def is_unnamed(key: str, present: Sequence[str]) -> bool:
    """Tell whether `key` is the number of a column that has no name, or none of its own."""
    if not is_column_number(key) or int(key) > len(present):
        return False
    name = present[int(key) - 1]
    # The second is what pandas makes of the first.
    return name_key(name) in ("", f"unnamed: {int(key) - 1}") or present.count(name) > 1


def locate(names: Sequence[str], present: Sequence[str], source: str) -> tuple[int, ...]:
    """Find the position of each of `names` among the columns `present`.

    A column that has no name of its own goes by its number.
    """
    keys = [name_key(name) for name in present]
    positions = []
    for name in names:
        key = name_key(name)
        found = [i for i, other in enumerate(keys) if other == key]
        if not found and is_unnamed(key, present):
            found = [int(key) - 1]
        if not found:
            close = difflib.get_close_matches(key, keys, n=1)
            hint = f" Did you mean {present[keys.index(close[0])]!r}?" if close else ""
            last = max((i for i, other in enumerate(present, 1) if other), default=0)
            shown = listing([other or str(i) for i, other in enumerate(present[:last], 1)])
            raise InputError(f"{source} has no column {name!r}. Its columns are {shown}.{hint}")
        if len(found) > 1:
            exact = [i for i in found if present[i] == name]
            if len(exact) != 1:
                raise InputError(
                    f"{source}: columns {found[0] + 1} and {found[1] + 1} are both named "
                    f'{name!r}. Ask for one by its number, as "{found[0] + 1}", or rename it.'
                )
            found = exact
        positions.append(found[0])
    return tuple(positions)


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


def _angles(option: object, names: Sequence[str], modes: Sequence[str]) -> dict[str, float]:
    if not isinstance(periods := {} if option is None else option, Mapping) or not all(
        isinstance(x, numbers.Real) and type(x) is not bool and 0 < float(x) < math.inf
        for x in periods.values()
    ):
        raise InputError(f'`angles` is {option!r}; expected periods above 0, as {{"vane": 360}}.')
    angles = {_among("angles", str(name), names): float(x) for name, x in periods.items()}
    _refuse_repeats([*angles, *set(modes)], "`modes` and `angles`")
    return angles


def _missing(option: object) -> Missing:
    """Check the option: one code, a list of them, or either for each column."""
    if isinstance(option, Mapping):
        return {str(name): _codes(codes) for name, codes in option.items()}
    return _codes(option)


def _codes(codes: object) -> tuple[float | str, ...]:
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


def _refuse_repeats(names: Sequence[str], roles: str) -> None:
    seen = set()
    for name in names:
        if name_key(name) in seen:
            raise InputError(f"Column {name!r} is named twice in {roles}. Name it once.")
        seen.add(name_key(name))


def _is_date_format(codes: str) -> bool:
    known = re.fullmatch(r"(?:[^%]|%[aAbBdfHIjmMpSyYzZUWwGuV%])+", codes)
    used = re.findall("%[^%]", codes)
    return codes == "number" or (bool(known) and 0 < len(used) == len(set(used)))


def _is_separator(mark: str) -> bool:
    return re.fullmatch(r"[\t !#-*,/:-@\[-`{-~]", mark) is not None


def _is_encoding(name: str) -> bool:
    return "".encode(codecs.lookup(name).name) is not None


def _is_sheet(sheet: object) -> bool:
    return isinstance(sheet, str) or (type(sheet) is int and sheet >= 1)
