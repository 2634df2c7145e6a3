"""The entities that stand for the three characters which Moses reserves in its tables."""

import re

_ENTITIES = {"|": "&#124;", "[": "&#91;", "]": "&#93;"}
_PLAIN = {entity: character for character, entity in _ENTITIES.items()}
# Text that Moses's tokeniser has escaped must match itself, so `&amp;` and its like stay as they
# are. Only these three entities are decoded; a literal one gains an `amp;`.
_ESCAPED = re.compile(r"&((?:amp;)*)(#(?:124|91|93);)")


def escape(word: str) -> str:
    return _ESCAPED.sub(r"&amp;\1\2", word).translate(str.maketrans(_ENTITIES))


def unescape(word: str) -> str:
    return _ESCAPED.sub(lambda x: f"&{x[1][4:]}{x[2]}" if x[1] else _PLAIN[x[0]], word)
