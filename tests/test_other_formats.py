"""Grammars, weights and tables as cdec and Moses write them."""

import math
from pathlib import Path

import pytest

from tensorsg.data.text import InputError, InputWarning
from tensorsg.decoding.language_model import kneser_ney
from tensorsg.decoding.translator import Translator
from tensorsg.grammar.cdec import read_grammar, read_weights
from tensorsg.grammar.moses import read_phrase_table, write_phrase_table
from tensorsg.grammar.rules import Nonterminal
from tensorsg.models import phrase
from tests.commands import run

X1 = Nonterminal("X", 1)

pytestmark = pytest.mark.filterwarnings("error::tensorsg.data.text.InputWarning")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, content):
    Path(name).write_text(content, encoding="utf-8")
    return name


def train(recipe, config, flags="", **files):
    """What training says, and the system."""
    for name, content in {"f": "uno\nuno\n", "e": "the\none\n", "c": config, **files}.items():
        write(name, content)
    said = run(f"train {recipe} --train f e --config c -o {recipe} {flags}").stderr
    warnings = [x for x in said.splitlines() if x.startswith("Warning")]
    return warnings, (Translator if recipe == "hiero" else phrase.Translator).load(recipe)


def best(system, sentences):
    return [" ".join(found[0].words) for found in system.translate(sentences)]


@pytest.mark.parametrize(
    ("line", "source", "target", "features"),
    [
        ("[X] ||| a ||| [...] [X] [0] [2010]", ["a"], ["[...]", "[X]", "[0]", "[2010]"], {}),
        ("[X] ||| [a,b] [1,000] [X] ||| [1] [a,b]", ["[a,b]", "[1,000]", X1], [X1, "[a,b]"], {}),
        ("[X]|||a|||b ||| |||| ||| p=1|||0-0", ["a|||b"], ["||||"], {"p": 1}),
        ("[X] ||| a ||| b ||| p=1;q=2; 3", ["a"], ["b"], {"p": 1, "q": 2, "PhraseModel_2": 3}),
        ("[X] ||| a ||| b ||| p=1 p=2 W_&apos;s=3", ["a"], ["b"], {"p": 2, "W_&apos;s": 3}),
        ("[X] ||| a ||| b ||| p=1 ||| 0-0 ||| (X a)", ["a"], ["b"], {"p": 1}),
    ],
)
def test_a_rule_means_what_it_means_to_cdec(line, source, target, features):
    assert list(read_grammar(write("g", line))) == [("X", source, target, features)]


def test_the_forms_of_a_weights_file():
    lines = "# tuned\nA 1\nB\t-2e-1\n\nC=3\nD = 4\nW=a 5\nA 6\nE -inf\n"
    expected = {"A": 6, "B": -0.2, "C": 3, "D": 4, "W=a": 5, "E": -math.inf}
    assert read_weights(write("w", lines)) == expected
    for content, message in [
        ("A 1\nB\n", "line 2"),
        ("A nan", "line 1"),
        ("A 0,5", "line 1"),
        ("[weight]\nLM0= 0.5", "moses.ini"),
        ("_PHWf\0", "binary weights"),
    ]:
        with pytest.raises(InputError, match=message):
            read_weights(write("w", content))


def test_cdecs_weights_give_cdecs_score():
    warnings, system = train(
        "hiero",
        "{grammar: g, weights_file: w, language_model: {arpa: lm}}",
        g="[X] ||| uno ||| one one ||| 2\n[X] ||| uno ||| the ||| 9\n",
        w="PhraseModel_0 -0.5\nLanguageModel 2\nWordPenalty -3\nLanguageModel_OOV -1\nArity_0 0\n",
        lm="\\data\\\nngram 1=3\n\\1-grams:\n-99 <s>\n-0.5 </s>\n-0.25 one\n\\end\\\n",
    )
    ((found,),) = system.translate("uno")
    assert found.score == pytest.approx(-0.5 * 2 + 2 * -1.0 + -3 * -2 / math.log(10))
    assert len(warnings) == 1 and "LanguageModel_OOV, which" in warnings[0]


def test_the_features_of_cdecs_extractor_have_weights():
    rule = "[X] ||| uno ||| {} ||| EgivenFCoherent={} MaxLexFgivenE=1 CountEF=1 IsSingletonF=0\n"
    for good, bad in [("one", "the"), ("the", "one")]:
        warnings, system = train(
            "hiero", "grammar: g", g=rule.format(bad, 3) + rule.format(good, 0)
        )
        assert best(system, "uno") == [good] and not warnings


def test_features_with_no_weight_get_one_warning():
    grammar = "[X] ||| uno ||| one ||| A=1 B=2 C=3 EgivenF=-1 LogCount=1\n"
    (warning,), _ = train("hiero", "{grammar: g, weights: {C: 0}}", g=grammar)
    assert "no weight for A, B in g" in warning and "--dev" in warning
    assert not train("hiero", "{grammar: g, tuning: {rounds: 0}}", "--dev f e")[0]
    (warning,), _ = train("phrase", "phrase_table: t", t="uno ||| one ||| 1 1 1 1 2.718 0.5\n")
    assert "no weight for Score5 in t" in warning


@pytest.mark.parametrize("in_text", ["caf\xe9", "cafe\u0301"])
def test_words_match_however_their_accents_are_composed(in_text):
    pairs = [("caf\xe9", "x"), ("cafe\u0301", "y")]
    grammar = read_grammar(write("g", "".join(f"[X] ||| {f} ||| {e}\n" for f, e in pairs)))
    table = read_phrase_table(write("t", "".join(f"{f} ||| {e} ||| 1\n" for f, e in pairs)))
    for kind, rules in [(Translator, grammar), (phrase.Translator, table)]:
        (found,) = kind(rules, kneser_ney("x y", 1), {}).translate(in_text, k=3)
        assert sorted(x.words for x in found) == [["x"], ["y"]]


def test_text_from_mosess_tokeniser_matches_its_table():
    table = read_phrase_table(write("t", "&#91; a &apos;s ||| x ||| 1\n"))
    system = phrase.Translator(table, kneser_ney("x", 1), {"PassThrough": -1})
    assert best(system, ["&#91; a &apos;s", "[ a &apos;s"]) == ["x", "x"]


def test_sparse_features_are_read_and_written():
    lines = "a ||| x ||| 0.5 ||| 0-0 ||| 1 1 1 ||| rare -2 ||| {{Tree x}}\nb ||| y ||| 1\n"
    table = read_phrase_table(write("t", lines))
    assert table.feature("Sparse_rare").tolist() == [-2, 0]
    write_phrase_table(table, "again")
    assert list(read_phrase_table("again")) == list(table)
    write("t", "".join(f"a ||| x ||| 1 ||| ||| ||| f{k} 1\n" for k in range(2000)))
    with pytest.warns(InputWarning, match="sparse"):
        assert read_phrase_table("t").feature_names == ("FgivenE",)


def test_a_pair_with_no_source_is_left_out():
    with pytest.warns(InputWarning, match="line 2: 1 pair"):
        table = read_phrase_table(write("t", "a ||| ||| 1\n ||| x ||| 1\n"))
    assert [x[1:3] for x in table] == [(["a"], [])]


def test_orientations_may_depend_on_the_source_alone():
    write("t", "a ||| x ||| 1\na ||| y ||| 1\nb ||| y ||| 1\n")
    table = read_phrase_table("t", write("r", "a ||| 0.5 0.25 0.25 0.2 0.2 0.6\n"))
    assert table.feature("PreviousSwap") == pytest.approx([math.log(0.25)] * 2 + [0])
    with pytest.raises(InputError, match="mslr-bidirectional"):
        read_phrase_table("t", write("r", "a ||| x |||" + " 0.25" * 8))


@pytest.mark.parametrize(
    ("content", "name"),
    [
        ("\na [X] ||| , [,] ||| 0.5 ||| 0-0", "hierarchical"),
        ("a ||| x ||| 1\na [x][x] [x] ||| [x][x] [x] ||| 1", "hierarchical"),
        ("[X] ||| a ||| x ||| F=1", "grammar of cdec"),
        ("das|ART haus|NN ||| the house ||| 1", "factored"),
        ("a ||| x ||| 0.6 0.2 0.2 0.333333 0.333333 0.333333", "reordering table"),
        ("a ||| x ||| (0) ||| (0) ||| 1 1", "early Moses"),
        ("a b ||| x ||| 0-0 1-0", "extracted pairs"),
        ("[feature]\n", "moses.ini"),
    ],
)
def test_a_relative_of_a_phrase_table_is_refused_by_name(content, name):
    with pytest.raises(InputError, match=name):
        read_phrase_table(write("t", content))


@pytest.mark.parametrize(
    ("file", "name"),
    [("t.minphr", "compact"), ("t.binphr.srctree.wa", "binarised"), ("t/Source.dat", "on-disk")],
)
def test_a_packed_table_is_refused_by_name(file, name):
    Path(file).parent.mkdir(exist_ok=True)
    write(file, "\0")
    for path in (file, "t"):
        with pytest.raises(InputError, match=name):
            read_phrase_table(path)


@pytest.mark.parametrize("kind", [Translator, phrase.Translator])
def test_translators_and_language_models_take_strings_or_refuse(kind):
    table = read_phrase_table(write("t", "uno ||| one ||| 1\ndos ||| two ||| 1\n"))
    model = kneser_ney("one two\ntwo", 2)
    system = kind(table, model, {"LanguageModel": 1})
    for given in ("uno dos\ndos\n", ["uno dos", "dos"], [("uno", "dos"), ["dos"]]):
        assert best(system, given) == ["one two", "two"]
        assert system.decoder.decode(given, system.weights).best() == ["one two", "two"]
    assert model.log_probs("one two").tolist() == model.log_probs([["one", "two"]]).tolist()
    for wrong in (["uno", "dos"], {"es": "uno"}, [{"es": "uno", "en": "one"}], [[1, 2]], b"uno"):
        for function in (model.perplexity, lambda x: best(system, x)):
            with pytest.raises(InputError):
                function(wrong)
