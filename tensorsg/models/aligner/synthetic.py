"""A synthetic bitext with known links: toy English, and a language made up at random."""

import random

_NOUNS = """bird boat book bread bridge cat child city cloud dog door farmer field fire fish forest
garden hill horse house island king lamp letter market moon mountain queen river road sailor school
ship snow star stone storm table teacher tower train tree village wall window wolf"""
_ADJECTIVES = (
    "black cold dark green happy heavy little new old quiet red slow tall warm white young"
)
_VERBS = "builds carries draws finds follows hears helps hides likes paints passes sees sells wants"
_PREPOSITIONS = "behind beside near under with"

Example = tuple[list[str], list[str], list[tuple[int, int]]]


def generate(pairs: int, seed: int = 0) -> list[Example]:
    """Make sentence pairs with known links, from toy English to a made-up language.

    The target puts verbs last and adjectives after their nouns, has postpositions, and writes
    compounds as one word. All seeds share one dictionary.

    Returns:
        For each pair: the source tokens, the target tokens, and the sorted (source, target) links
            from 0.

    Examples:
        >>> from tensorsg.models.aligner.synthetic import generate
        >>> ((source, target, links),) = generate(1, seed=1)
        >>> print(*source, "|||", *target)
        the bridge follows the white market . ||| peno napi peno kazi pima bemi .
        >>> links
        [(0, 0), (1, 1), (2, 5), (3, 2), (4, 4), (5, 3), (6, 6)]
    """
    nouns, adjectives, verbs, prepositions = map(
        str.split, (_NOUNS, _ADJECTIVES, _VERBS, _PREPOSITIONS)
    )
    syllables = [c + v for c in "bdgklmnprstvz" for v in "aeiou"]
    letters, chance = random.Random(0), random.Random(seed)
    dictionary = {
        word: "".join(letters.choices(syllables, k=2))
        for word in [*nouns, *adjectives, *verbs, *prepositions, "the", "a"]
    }

    def example() -> Example:
        source: list[str] = []

        def say(words: list[str]) -> int:
            source.append(chance.choice(words))
            return len(source) - 1

        def noun_phrase() -> list[list[int]]:
            """For each target word, the source words that it translates."""
            article = [say(["the", "a"])]
            adjective = [[say(adjectives)]] if chance.random() < 0.5 else []
            return [article, [say(nouns) for _ in range(1 + (chance.random() < 0.1))], *adjective]

        subject, verb, rest = noun_phrase(), [say(verbs)], noun_phrase()
        if chance.random() < 0.5:
            postposition = [say(prepositions)]
            rest = [*noun_phrase(), postposition, *rest]
        order = [*subject, *rest, verb, [say(["."])]]
        target = ["".join(dictionary.get(source[i], ".") for i in word) for word in order]
        return source, target, sorted((i, p) for p, word in enumerate(order) for i in word)

    return [example() for _ in range(pairs)]
