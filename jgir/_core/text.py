"""Names, figures and tables as plain text."""

import math
import re
from collections.abc import Callable, Sequence

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def harmless(text: str) -> str:
    """The text with an escape for each character that would steer a terminal or reorder a line."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)


def with_error(value: float, std: float) -> str:
    """An estimate and its standard error, both to the error's second digit."""
    if not math.isfinite(std):
        return "not identifiable"
    if std <= 0 or not math.isfinite(value):
        return f"{value:+.4g}"
    place = math.floor(math.log10(std)) - 1
    if place >= -7 and max(abs(value), std) < 1e9:
        decimals = max(0, -place)
        return f"{round(value, -place):+,.{decimals}f} ± {round(std, -place):,.{decimals}f}"
    digits = math.floor(math.log10(max(abs(value), std))) - place
    return f"{value:+.{min(digits, 12)}e} ± {std:.1e}"


def aligned(
    rows: Sequence[Sequence[object]], justify: Callable[[str, int], str] = str.ljust
) -> str:
    """Columns that survive a pipe and never wrap. `justify` is for all but the first."""
    cells = [[harmless(str(cell)) for cell in row] for row in rows]
    first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    lines = ([name.ljust(first), *map(justify, rest, widths)] for name, *rest in cells)
    return "\n".join("  ".join(line).rstrip() for line in lines)
