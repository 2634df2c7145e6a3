"""What the readers of other tools' files share."""

import math
import re
from collections.abc import Mapping


def real(text: str) -> float:
    """A number as C writes it, or NaN. Python alone would also take 1_0 and any script's digits."""
    try:
        return float(text) if text.isascii() and "_" not in text else math.nan
    except ValueError:
        return {"-1.#INF": -math.inf}.get(text.rstrip("0"), math.nan)  # from Microsoft's C


def relative(line: str, relatives: Mapping[str, str]) -> str | None:
    """A message that says what the file is, if the line starts like one of these patterns."""
    start = line[:2000].lstrip(" \t")
    return next(
        (f"this is {x}" for pattern, x in relatives.items() if re.match(pattern, start)), None
    )
