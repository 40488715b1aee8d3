"""Join a time that is spread over several columns into one text."""

import re
from collections.abc import Sequence

from .columns import Columns

_MIDNIGHT = re.compile(r"[ T]00:00(?::00(?:\.0+)?)?$")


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
    return f"{date} {_time_of_day(parts[used:])}".strip()


def split_time(text: str, columns: Columns) -> list[str]:
    """Undo `join_time`, for a time in ISO 8601 or in the `date_format`."""
    count = len(columns.clock)
    if columns.date_format:
        return text.split(" ", count - 1)
    date, _, clock = text.partition("T")
    clock = clock or "00:00:00"
    if count == 2:
        return [date, clock]
    hour, minute, second = clock.split(":", 2)
    # With four columns the last takes the whole time of day.
    rest = [clock] if count == 4 else [hour, minute, second]
    return [*date.split("-"), *rest][:count]


def _time_of_day(parts: Sequence[str]) -> str:
    if not parts:
        return ""
    if parts[0].isdecimal() and len(parts[0]) <= 2:
        hour, minute, second, *rest = (*parts, *["0"] * (3 - len(parts)))
        second = re.sub(r"^\d(?!\d)", r"0\g<0>", second)
        return " ".join([f"{hour:0>2}:{minute:0>2}:{second}", *rest])
    # 18.00.00, 18.00, 1800 and 180000. What follows may be PM, or an offset.
    found = re.fullmatch(r"(\d\d?)\.?(\d\d)(?:\.?(\d\d))?", parts[0])
    return " ".join([":".join(filter(None, found.groups())) if found else parts[0], *parts[1:]])
