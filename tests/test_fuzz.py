"""A damaged file gives an error that names it, or a result that is safe to use.

What a reader accepts goes on into the compiled loops, which `make test-bounds` checks.
"""

import bz2
import gzip
import lzma
import random
import re
import time
from collections import Counter
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from tensorsg.data.conllu import ROOT, heads_of, read_annotated, tags_of
from tensorsg.data.corpus import Text, read_bitext
from tensorsg.data.link_checks import likely_reading
from tensorsg.data.links import read_gold_and_text
from tensorsg.data.metrics import bleu
from tensorsg.data.references import mismatch, reference_columns, translation_column
from tensorsg.data.sentences import read_sentence_lines
from tensorsg.data.symmetrization import symmetrize
from tensorsg.data.text import InputError
from tensorsg.decoding.arpa import read_arpa, write_arpa
from tensorsg.decoding.language_model import kneser_ney
from tensorsg.decoding.lattice_formats import read_plf, read_search_graphs
from tensorsg.decoding.translator import Translator
from tensorsg.decoding.weights import cdec_weights
from tensorsg.grammar.cdec import read_grammar, write_grammar
from tensorsg.grammar.moses import read_phrase_table
from tensorsg.grammar.phrase_table import extract_phrase_table
from tensorsg.models import hiero, phrase
from tensorsg.models.recipes import read_config
from tests.mutations import SCALE, damaged, scrambled
from tests.test_conllu import SAMPLE as CONLLU
from tests.test_lattice_formats import EXTENDED, GRAPH
from tests.test_link_files import GIZA, NAACL

pytestmark = pytest.mark.filterwarnings("ignore::tensorsg.data.text.InputWarning")

BITEXTS = ["a b ||| A\n ||| B\n\nc é|||C 猫\n", 'a b\tA B\n"c ""d"""\tC\t\n']
LINKS = [
    "0-0 1p1 2?1\n\n0-1 1s0\n",
    "a b c\tA B\t0-0 2-1 1p1\nd\tD\t0-0\n",
    "a b ||| A ||| 0-0 1-0\nd ||| D E ||| 0-1\n",
    "0-0 1-1 ||| -7.25\n ||| -inf\n0-1 ||| -2\n",
    "1\t1-1 2-0\n2\t\n3\t0-1 2p2\n",
    GIZA,
    NAACL,
]
GRAMMAR = """\
[X] ||| a ||| A ||| F=-0.5 G=1 ||| 0-0
# a comment
[X] ||| [X,1] b [Y,2] ||| [2] B [...] [1] ||| F=-1;G=2 ||| 1-1 ||| (X b)
[Y] ||| [X] ||| [X,1] ||| 0.25
[Y] ||| c \\[d] |||
"""
TABLE = """\
a ||| A ||| 0.5 0.4 1 0.2 ||| 0-0 ||| 2 1 1
a b ||| B A ||| 0.1 0 1e-3 0.2
c &#124; ||| C ||| 1 1 1 1 ||| 0-0 ||| 1 1 1 ||| rare 1 ||| {{Tree [X c]}}
"""
REORDERING = "a ||| A ||| 0.6 0.2 0.2 0.2 0.2 0.6\na b ||| B A ||| 0.2 0.6 0.2 0.6 0.2 0.2\n"
ARPA = """\
\\data\\
ngram 1=4
ngram 2=2
ngram 3=1

\\1-grams:
-99 <s> -0.5
-0.7 </s>
-0.4 A -0.3
-0.9 B -0.25

\\2-grams:
-0.1 <s> A -0.1
-0.2 A B

\\3-grams:
-0.3 B B </s>

\\end\\
"""
PLF = """((('a',-1,2),("it's",-2.5,1),),(('*EPS*',0,1),),(('b c',.5,1),('d',0,1)),)\n()\n"""
CDEC_PLF = "((('a',{'F':1, 'G':-2,},1),('b',1),('c',0.5,f=2,1),),)\n"
WEIGHTS = "# tuned\nF -0.5\nG=1e-3\nLanguageModel\t1\n"
REFERENCES = ["a b .\tA b, c.\nc d\t\n", "1\tx ||| a b ||| a\n2\t猫 ||| c d\n"]
YAML = """\
search:
  pop_limit: 30
parsing: {start: [X], glue: true, max_span: 5}
weights:
  Glue: -0.5
language_model: {order: 3}
"""
WHOLE_FILE = "is |has no pair of|weighs none|ends some lines|must hold settings"
"""How a message starts if no one line is at fault."""
SOURCE = Text.from_sentences([["a", "b", "a", "c", "[d]", "new"], [], ["c", "|"]])


@cache
def language_model():
    return kneser_ney(Text.from_sentences([["A", "B", "A"], ["C", "A"]]), 3)


def translate(system):
    """Features may be valid one by one and still be refused together."""
    with suppress(InputError), np.errstate(over="ignore", invalid="ignore"):
        weights = dict.fromkeys(system.decoder.feature_names, 0.5)
        assert len(list(system.decoder.decode(SOURCE, weights, 3))) == len(SOURCE)


def use_bitext(path):
    bitext = read_bitext(path)
    for text in (bitext.source, bitext.target):
        words = [word for k in range(len(bitext)) for word in text.sentence(k)]
        assert all(word and not set(word) & set(" \t\r\n\0") for word in words)


def use_links(path):
    bitext, gold = read_gold_and_text(path)
    sure, possible = gold.sure.to_lists(), gold.possible.to_lists()
    assert all(set(x) <= set(y) for x, y in zip(sure, possible, strict=True))
    assert gold.possible.pairs.min(initial=0) >= 0
    with suppress(InputError):  # an index of 0 on both sides, or indices that fit no sentence
        assert read_gold_and_text(path, one_based=True)[1].possible.pairs.min(initial=0) >= 0
    with suppress(InputError):
        likely_reading(gold.sure, gold.possible)
        union = symmetrize(gold.sure, gold.possible, "grow-diag-final").to_lists()
        assert all(set(x) <= set(y) for x, y in zip(union, possible, strict=True))
    if bitext is not None:
        for links, source, target in zip(possible, bitext.source, bitext.target, strict=True):
            assert all(i < len(source) and j < len(target) for i, j in links)
        extract_phrase_table(bitext, gold.possible)


def use_conllu(path):
    text = read_annotated(path)
    tags, heads = tags_of(text), heads_of(text)
    assert tags is None or tags.lengths.tolist() == text.lengths.tolist()
    for tree in () if heads is None else np.split(heads, text.offsets[1:-1]):
        for word in range(len(tree)):
            for _ in tree:
                word = ROOT if word == ROOT else tree[word]
            assert word == ROOT


def use_grammar(path):
    grammar = read_grammar(path)
    translate(Translator(grammar, language_model(), {}))
    with suppress(ValueError):  # names that this format cannot hold
        write_grammar(grammar, "again")
        assert [x[:3] for x in read_grammar("again")] == [x[:3] for x in grammar]


def use_weights(path):
    assert np.isfinite(list(cdec_weights(path, ["F", "G", "LanguageModel"]).values())).all()


def use_references(path):
    lines = list(read_sentence_lines(path))
    translations = translation_column(lines, path) if len(lines) != 2 else ["a b .", "c d"]
    references = reference_columns([(lines, path)], translations)
    mismatch(translations, references, path, None, False)
    assert not lines or 0 <= bleu(translations, references).score < 100.001


def use_table(path):
    translate(phrase.Translator(read_phrase_table(path), language_model(), {}))


def use_reordering(path):
    translate(phrase.Translator(read_phrase_table("table", path), language_model(), {}))


def use_arpa(path):
    model, text = read_arpa(path), Text.from_sentences([["A", "B", "B"], [], ["new", "A"]])
    assert np.isfinite(model.log_probs(text)).all()
    translate(Translator(read_grammar("grammar"), model, {}))
    write_arpa(model, "again")
    assert read_arpa("again").log_probs(text) == pytest.approx(model.log_probs(text), 1e-6, 1e-4)


def use_lattices(lattices):
    for lattice in lattices:
        weights = np.ones(len(lattice.feature_names))
        for x in (lattice, lattice.prune(weights, 2)):
            paths = x.best_paths(x.features @ weights, 3)
            assert len(paths)
            for path in map(paths.__getitem__, range(len(paths))):
                assert [*x.starts[path], x.ends.max(initial=0)] == [0, *x.ends[path]]


def use_config(path):
    config = read_config(hiero.Config, path)
    assert type(config.search.pop_limit) is int and type(config.parsing.glue) is bool
    assert all(isinstance(weight, float | int) for weight in config.weights.values())


READERS = {  # the samples, how many copies, and what to do with one
    "bitext": (BITEXTS, 400, use_bitext),
    "links": (LINKS, 400, use_links),
    "conllu": ([CONLLU], 400, use_conllu),
    "grammar": ([GRAMMAR], 200, use_grammar),
    "table": ([TABLE], 100, use_table),
    "reordering": ([REORDERING], 100, use_reordering),
    "arpa": ([ARPA], 300, use_arpa),
    "weights": ([WEIGHTS], 100, use_weights),
    "references": (REFERENCES, 100, use_references),
    "plf": ([PLF, CDEC_PLF], 400, lambda path: use_lattices(read_plf(path))),
    "graph": ([GRAPH, EXTENDED], 200, lambda x: use_lattices(dict(read_search_graphs(x)).values())),
    "config": ([YAML], 20, use_config),
}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("os.fsync", lambda _: None)
    Path("grammar").write_text(GRAMMAR)
    Path("table").write_text(TABLE)


def outcome(use, data):
    """After a failure the file stays in the test's folder."""
    Path("fuzzed").write_bytes(data)
    try:
        use("fuzzed")
    except InputError as error:
        where = ": |" * (use is use_config) + rf", line [1-9][0-9]*: | ({WHOLE_FILE})"
        assert re.match(f"fuzzed({where})", str(error)), data[:1000]
        return "refused"
    return "used"


@pytest.mark.parametrize("name", READERS)
def test_a_damaged_file_is_refused_by_name_or_is_safe_to_use(name):
    samples, count, use = READERS[name]
    assert {outcome(use, x.encode()) for x in samples} == {"used"}
    outcomes = Counter(outcome(use, data) for data in damaged(samples, count))
    assert set(outcomes) == {"used", "refused"}


def test_damaged_compression_and_wide_encodings():
    rng, outcomes = random.Random(0), Counter()
    packers = [bytes, lambda x: gzip.compress(x, mtime=0), bz2.compress]
    packers.append(lambda x: lzma.compress(x, preset=0))
    encodings = ["utf-8-sig", "utf-16", "utf-16-be", "utf-32-le"]
    files = [pack(BITEXTS[0].encode(x)) for pack in packers for x in encodings]
    for data in files * 20 * SCALE:
        outcomes[outcome(use_bitext, scrambled(data, rng))] += 1
    assert set(outcomes) == {"used", "refused"}


@pytest.mark.parametrize(
    ("name", "start", "piece", "end"),
    [
        ("bitext", '"', '" ', "\ta\tb\tc"),
        ("bitext", "a", "|", "b"),
        ("links", "0-0", " ", "x"),
        ("links", "", "1", "x"),
        ("links", GIZA.split("NULL")[0], "a ({ 1 ", ""),
        ("weights", "F", " ", "x"),
        ("weights", "F", "=", "x"),
        ("plf", "((('a',{", "'a' ", "},1),),)"),
        ("plf", "<seg>", "</seg> ", "x"),
        ("grammar", "[X] ||| a ||| b ||| F=", "1;", "x"),
        ("conllu", CONLLU + "2\ta\t_\tX\t_\t_\t", "1", "\t_\t_\t_"),
        ("grammar", "[X] ||| a ||| b ||| F=", "1", "x"),
        ("grammar", "[X] ||| ", "\\", " ||| b ||| x"),
        ("table", "a ||| &", "amp;", " ||| x"),
        ("arpa", "\\data\\\nngram 1=", "1", ""),
        ("plf", "((('", "\\'", ""),
        ("graph", "0 hyp=1 stack=1 transition=0 covered=0-0 out=", ", pC=", ""),
    ],
)
def test_a_long_bad_line_takes_linear_time(name, start, piece, end):
    """In quadratic time these would take minutes."""
    started = time.process_time()
    assert outcome(READERS[name][2], (start + piece * 200_000 + end).encode()) == "refused"
    assert time.process_time() - started < 10
