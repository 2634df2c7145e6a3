"""Alignment error rate, and BLEU through sacrebleu."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from tensorsg.data.arguments import in_order
from tensorsg.data.corpus import Text
from tensorsg.data.links import as_gold, is_member, link_keys
from tensorsg.data.text import InputError, composed, excerpt, warn

if TYPE_CHECKING:
    from sacrebleu.metrics.bleu import BLEU, BLEUScore


class AlignmentScore(NamedTuple):
    """What `aer` returns: fractions from 0 to 1.

    Attributes:
        aer: The alignment error rate; lower is better.
        precision: The share of the links that are sure or possible.
        recall: The share of the sure links that were found.
    """

    aer: float
    precision: float
    recall: float


def aer(links: Any, gold: Any) -> AlignmentScore:
    """Score word links against reference links, over a whole corpus (Och and Ney 2003).

    For links A, sure links S and possible links P, precision is |A ∩ P| / |A|, recall is
    |A ∩ S| / |S|, and the alignment error rate is 1 - (|A ∩ S| + |A ∩ P|) / (|A| + |S|). A repeated
    link counts once, and 0 / 0 is 1.

    Args:
        links: `Links`, `Gold`, a list of (source, target) positions for each sentence pair, or
            lines of `i-j` links.
        gold: The reference, in any of those forms. In lines, `ipj` is a possible link.

    Raises:
        InputError: The two differ in their numbers of sentence pairs, or one is in no such form.

    Examples:
        >>> from tensorsg.data.metrics import aer
        >>> aer([[(0, 0), (1, 1)]], ["0-0 1p1 2-2"])
        AlignmentScore(aer=0.25, precision=1.0, recall=0.5)
    """
    links, (sure, possible) = as_gold(links, "links").possible, as_gold(gold, "gold")
    if len(links) != len(sure):
        raise InputError(f"links for {len(links)} pairs, but gold links for {len(sure)}")
    (a, s, p), _ = link_keys(links, sure, possible)
    in_sure = is_member(a, s)
    a_s, a_p = int(in_sure.sum()), int((in_sure | is_member(a, p)).sum())

    def ratio(part: int, whole: int) -> float:
        return part / whole if whole else 1.0

    return AlignmentScore(
        1 - ratio(a_s + a_p, len(a) + len(s)), ratio(a_p, len(a)), ratio(a_s, len(s))
    )


def _lines(given: Any, name: str) -> list[str]:
    """None, which is how sacrebleu marks a missing reference, is an empty line."""
    lines = ["" if x is None and name == "references" else x for x in in_order(given, name)]
    for line in lines:
        if not isinstance(line, str):
            raise InputError(
                f"{name} must be strings, one a sentence with spaces between its tokens; "
                f"got {excerpt(repr(line))}"
            )
    return list(map(composed, lines))


def _reference_sets(given: Any, size: int) -> list[list[str]]:
    """A flat list is one set of references, or else all those of the only translation."""
    sets = list(in_order(given, "references"))
    if all(isinstance(x, str) for x in sets):
        sets = [[x] for x in sets] if size == 1 else [sets]
    return [_lines(x, "references") for x in sets]


def _bleu_metric(
    systems: Sequence[list[str]], references: Sequence[list[str]], tokenize: str, lowercase: bool
) -> "BLEU":
    from sacrebleu.metrics.bleu import BLEU

    sizes = [len(lines) for lines in (*systems, *references)]
    if not references or min(sizes) == 0 or min(sizes) != max(sizes):
        raise InputError(
            f"BLEU needs equally many translations and references, got {sizes[:8]} lines; "
            "references[r] is a list with one string for each translation"
        )
    if tokenize not in BLEU.TOKENIZERS:
        raise InputError(f"tokenize must be one of {', '.join(BLEU.TOKENIZERS)}; got {tokenize!r}")
    # An empty reference beside others is a missing one: its length must not count as the closest.
    rows: Any = [
        [x if x.strip() or not "".join(row).strip() else None for x in row]
        for row in zip(*references, strict=True)
    ]
    return BLEU(lowercase, force=True, tokenize=tokenize, references=list(zip(*rows, strict=True)))


def bleu(
    translations: Sequence[str] | Text,
    references: Sequence[Sequence[str] | Text] | Text,
    tokenize: str = "none",
    lowercase: bool = False,
) -> "BLEUScore":
    """Score translations against references by corpus BLEU, through sacrebleu.

    Args:
        translations: A string for each sentence, or a `Text`. A bare string has a sentence a line.
        references: One or more sets of references: `references[r][k]` is for `translations[k]`. A
            flat list is one set or, beside a single translation, all of its references. An empty
            reference counts only if the sentence has no other.
        tokenize: One of sacrebleu's tokenisers, such as "13a". By default, tokens are as given.
        lowercase: Whether to ignore case.

    Returns:
        sacrebleu's result. Its `score` runs from 0 to 100, and `bp` is the brevity penalty.

    Raises:
        InputError: There are no sentences, a set has another number of them than `translations`, or
            the tokeniser is unknown.

    Examples:
        Every n-gram matches, so the score is 100 times the brevity penalty, exp(1 - 5/4).

        >>> from tensorsg.data.metrics import bleu
        >>> round(bleu(["we went home early"], [["we went home early today"]]).score, 1)
        77.9
    """
    lines = _lines(translations, "translations")
    sets = _reference_sets(references, len(lines))
    score = _bleu_metric([lines], sets, tokenize, lowercase).corpus_score(lines, None)
    if len(sets) == len(lines) > 1:
        turned = [list(row) for row in zip(*sets, strict=True)]
        other = _bleu_metric([lines], turned, tokenize, lowercase).corpus_score(lines, None)
        if other.counts[1] > 1.1 * score.counts[1] + 1:
            warn(
                "the references seem to be a list for each translation; BLEU takes a list for "
                "each set of references, so pass list(zip(*references))"
            )
    return score


class Comparison(NamedTuple):
    """What `paired_bootstrap` returns. BLEU runs from 0 to 100.

    Attributes:
        score: The BLEU of the translations.
        margin: Half the width of its 95% interval.
        baseline: The BLEU of the baseline.
        baseline_margin: Half the width of its interval.
        p_value: The chance of so large a difference, in either direction, between equal systems.
    """

    score: float
    margin: float
    baseline: float
    baseline_margin: float
    p_value: float


def paired_bootstrap(
    translations: Sequence[str] | Text,
    baseline: Sequence[str] | Text,
    references: Sequence[Sequence[str] | Text] | Text,
    tokenize: str = "none",
    lowercase: bool = False,
) -> Comparison:
    """Test whether two systems differ in BLEU, by sacrebleu's 1,000 seeded resamples of sentences.

    `baseline` is the other system's translations of the same sentences. The forms of the arguments
    and the errors are those of `bleu`. Equal scores get a p-value of 1.

    Examples:
        >>> from tensorsg.data.metrics import paired_bootstrap
        >>> references = ["we went home early today"] * 10
        >>> found = paired_bootstrap(references, ["we went home early"] * 10, [references])
        >>> round(found.score), round(found.baseline), found.p_value < 0.01
        (100, 78, True)
    """
    from sacrebleu.significance import PairedTest

    lines, others = _lines(translations, "translations"), _lines(baseline, "baseline")
    sets = _reference_sets(references, len(lines))
    metric = _bleu_metric([lines, others], sets, tokenize, lowercase)
    systems: Any = [("baseline", others), ("system", lines)]
    test = PairedTest(systems, {"BLEU": metric}, None, test_type="bs", n_samples=1000)
    results: Any = test()[1]
    theirs, ours = results["BLEU"]
    # sacrebleu counts strictly larger differences only, so it calls a tie significant.
    p_value = 1.0 if ours.score == theirs.score else ours.p_value
    return Comparison(*map(float, (ours.score, ours.ci, theirs.score, theirs.ci, p_value)))
