"""Seeded damage to sample files. TENSORSG_FUZZ=100 gives a hundred times as many copies."""

import os
import random
import re

SCALE = int(os.environ.get("TENSORSG_FUZZ", "1"))

NUMBERS = [
    *"0 1 2 3 -1 -0 +1 .5 1. 1e38 -1e38 1e308 -1e308 1e999 1e-999 nan inf -inf 0x1 1_0 ٣ ²".split(),
    *map(str, [999_999_999, 2**31 - 1, 2**31, 2**63, -(2**63), 10**30]),
    "9" * 5000,
]
PIECES = [
    *"""||| |||| | [ ] [X] [X,1] [X,3] [1] , = - ? p # \\ ( ) () ' " "" _ <s> </s> <unk>""".split(),
    *"&#124; &amp; \\end\\ \\data\\ \\2-grams: *EPS* out= recombined=0 1-2 1.1 é 猫".split(),
    *"{ } ({ }) : ; <UNK> {##} S P e\u0301".split(),
    *" \t\n\r\0\x0b\x0c\x1a\x1c\x85\xa0\u2028\u3000\ufeff",
    *["\r\n", "\n\n", " ||| "],
]


def _edited(text, rng):
    """One change to a number, a token or a line."""
    pattern, others = rng.choice(
        [(r"[0-9.]+", NUMBERS), (r"\w+|\W", PIECES), (r"\S+", PIECES), (r".*\n", PIECES)]
    )
    if not (found := list(re.finditer(pattern, text))):
        return text + rng.choice(PIECES)
    at, other = rng.choice(found), rng.choice(found)[0]
    new = rng.choice(others)
    new = rng.choice(["", other, other, at[0] + other, new, new, at[0] + new, new + at[0]])
    return text[: at.start()] + new + text[at.end() :]


def scrambled(data, rng):
    """One change to the bytes: a cut, a flipped bit, or noise."""
    at = rng.randrange(len(data) + 1)
    flipped = bytes(x ^ (1 << rng.randrange(8)) for x in data[at : at + 1])
    middle = rng.choice([flipped, rng.randbytes(rng.randrange(4))])
    return data[:at] if rng.random() < 0.2 else data[:at] + middle + data[at + 1 :]


def damaged(samples, count):
    """Copies of the samples with up to four changes each, as bytes."""
    rng = random.Random(0)
    for _ in range(count * SCALE):
        text = rng.choice(samples)
        for _ in range(rng.choice([1, 1, 2, 4])):
            text = _edited(text, rng)
        yield scrambled(text.encode(), rng) if rng.random() < 0.1 else text.encode()
