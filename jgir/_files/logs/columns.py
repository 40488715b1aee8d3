"""Which columns of a log to read, and the options that settle what a file leaves open."""

import codecs
import dataclasses
import difflib
import functools
import re
import unicodedata
import zoneinfo
from collections.abc import Iterable, Sequence
from typing import Any

from ..._errors import InputError
from .grid import Period
from .running import Condition

FORMULA_START = r"[=+\-@\t\r]"
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "blank": " ", "space": " "}


@dataclasses.dataclass(frozen=True)
class Columns:
    """The columns to read, by name. In a file with no header they are "1", "2" and so on.

    `parameters` feed entries of time-varying matrices. The options are found from the file if
    None: `period` (a number, in seconds for dates, or text such as "10 min"), `date_format`
    (strptime codes, or "number"), `timezone` (of times without an offset), `decimal`,
    `separator`, `encoding`, `sheet` (name, or number from 1), `header` (whether there is one)
    and `empty_rows` ("skip" or "missing", for a log without a time column). `running` says when
    the plant runs: a column that is not 0 then, or a comparison such as "flow > 0".
    """

    outputs: tuple[str, ...]
    inputs: tuple[str, ...] = ()
    time: str | None = None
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

    def __post_init__(self) -> None:
        for role in ("outputs", "inputs", "parameters"):
            object.__setattr__(self, role, _names(role, getattr(self, role)))
        if self.time is not None:
            object.__setattr__(self, "time", _name("time", self.time))
        if isinstance(self.separator, str) and self.separator in _SEPARATOR_NAMES:
            object.__setattr__(self, "separator", _SEPARATOR_NAMES[self.separator])
        if not self.outputs:
            raise InputError("`outputs` is empty. Name at least one column.")
        _refuse_repeats(self.parameters, "`parameters`")
        clock = () if self.time is None else (self.time,)
        _refuse_repeats(self.outputs + self.inputs + clock, "`outputs`, `inputs` and `time`")
        if self.condition and name_key(self.condition.column) in map(name_key, clock):
            raise InputError("`running` names the time column. Name a column of numbers.")
        self._check_options()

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
        ):
            value: Any = getattr(self, key)
            try:
                accepted = value is None or valid(value)
            except (LookupError, OSError, TypeError, ValueError):
                accepted = False
            if not accepted:
                raise InputError(f"`{key}` is {value!r}; expected {expected}.")
        if self.period is not None:
            Period.parse(self.period)
        for key in ("period", "date_format", "timezone"):
            if self.time is None and getattr(self, key) is not None:
                raise InputError(f"`{key}` describes a time column. Name that column in `time`.")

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
        """All the columns read: `numbers`, then the time if there is one."""
        return self.numbers if self.time is None else (*self.numbers, self.time)


def name_key(name: str) -> str:
    """Reduce a name to what counts in a match: not case, spacing or a spreadsheet's text mark."""
    name = re.sub(f"^'+(?={FORMULA_START})", "", name.strip())
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def locate(names: Sequence[str], present: Sequence[str], source: str) -> tuple[int, ...]:
    """Find the position of each of `names` among the columns `present`."""
    keys = [name_key(name) for name in present]
    positions = []
    for name in names:
        key = name_key(name)
        found = [i for i, other in enumerate(keys) if other == key]
        if not found:
            close = difflib.get_close_matches(key, keys, n=1)
            hint = f" Did you mean {present[keys.index(close[0])]!r}?" if close else ""
            listed = ", ".join(repr(other[:60]) for other in present[:60] if other)
            more = ", ..." if len(present) > 60 else ""
            raise InputError(
                f"{source} has no column {name!r}. Its columns are {listed}{more}.{hint}"
            )
        if len(found) > 1:
            exact = [i for i in found if present[i] == name]
            if len(exact) != 1:
                raise InputError(
                    f"{source}: columns {found[0] + 1} and {found[1] + 1} are both named "
                    f"{name!r}. Rename one of them."
                )
            found = exact
        positions.append(found[0])
    return tuple(positions)


def _name(role: str, name: Any) -> str:
    if isinstance(name, bool) or not isinstance(name, str | int) or not str(name).strip():
        raise InputError(f"`{role}` holds {name!r}; expected the name of a column.")
    return str(name)


def _names(role: str, names: Any) -> tuple[str, ...]:
    if names is None:
        return ()
    if isinstance(names, str) or not isinstance(names, Iterable):
        names = [names]
    return tuple(_name(role, name) for name in names)


def _refuse_repeats(names: Sequence[str], roles: str) -> None:
    seen = set()
    for name in names:
        if name_key(name) in seen:
            raise InputError(f"Column {name!r} is named twice in {roles}. Name it once.")
        seen.add(name_key(name))


def _is_date_format(codes: str) -> bool:
    known = re.fullmatch(r"(?:[^%]|%[aAbBdfHIjmMpSyYzUWwGuV%])+", codes)
    used = re.findall("%[^%]", codes)
    return codes == "number" or (bool(known) and 0 < len(used) == len(set(used)))


def _is_separator(mark: str) -> bool:
    return re.fullmatch(r"[\t !#-*,/:-@\[-`{-~]", mark) is not None


def _is_encoding(name: str) -> bool:
    return "".encode(codecs.lookup(name).name) is not None


def _is_sheet(sheet: Any) -> bool:
    return isinstance(sheet, str) or (type(sheet) is int and sheet >= 1)
