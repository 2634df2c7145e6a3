"""Moses's search graphs, and PLF."""

import numpy as np
import pytest

from tensorsg.data.text import InputError
from tensorsg.decoding.lattice_formats import read_plf, read_search_graphs

GRAPH = """\
7 hyp=0 stack=0 forward=9 fscore=-2
7 hyp=9 stack=1 back=0 score=-1 transition=-1 forward=3 fscore=-1 covered=1-1 out=back=4 &#124;
7 hyp=5 stack=1 back=0 score=-4 transition=-4 recombined=9 forward=3 fscore=-1 covered=1-1 out=b
7 hyp=3 stack=2 back=9 score=-2 transition=-1 forward=-1 fscore=0 covered=0-0 out=a 
7 hyp=4 stack=2 back=0 score=-3 transition=-3 forward=-1 fscore=0 covered=0-1 out=a b
8 hyp=0 stack=0
"""  # noqa: W291
EXTENDED = """\
0 hyp=0 stack=0 forward=1 fscore=-3
0 hyp=1 stack=1 back=0 transition=-1 forward=2 covered=1-1 scores=" core=(1,0) back=7" out="y|" b"
0 hyp=2 stack=3 back=1 transition=-2 forward=-1 covered=2-3 scores=" core=(0,1)" out="x z|a"
"""


def sentences(lattice):
    scores = lattice.features[:, 0].copy()
    paths = lattice.best_paths(scores, 9, distinct=False)
    words, totals = lattice.spell(paths), paths.reduce(np.add, scores[paths.symbols])
    names = lattice.target.vocabulary.words
    return [(" ".join(names[x] for x in words[k]), totals[k]) for k in range(len(paths))]


def test_a_search_graph_joins_recombined_and_final_hypotheses(tmp_path):
    (tmp_path / "a").write_text(GRAPH)
    graphs = dict(read_search_graphs(tmp_path / "a"))
    assert sentences(graphs[7]) == [("back=4 | a", -2), ("a b", -3), ("b a", -5)]
    assert graphs[7].spans.tolist() == [[1, 2], [1, 2], [0, 1], [0, 2]]
    assert sentences(graphs[8]) == [("", 0)]


def test_the_extended_form_and_that_of_early_releases(tmp_path):
    early = GRAPH.replace("out=a b", "out=a , , pC=-0.4, c=-1e-2")
    for text, expected in [(EXTENDED, ('" b a', -3)), (early, ("a ,", -3))]:
        (tmp_path / "a").write_text(text)
        assert expected in sentences(next(read_search_graphs(tmp_path / "a"))[1])


def test_a_search_graph_that_was_cut_short_is_refused(tmp_path):
    (tmp_path / "a").write_text("".join(GRAPH.splitlines(keepends=True)[:3]))
    with pytest.raises(InputError, match=r"line 2: .*cut short"):
        list(read_search_graphs(tmp_path / "a"))


@pytest.mark.parametrize(
    ("old", "new"),
    [("back=9", "back=6"), ("back=9", "back=4"), ("0-0", "0"), (" out=a \n", "\n")],
)
def test_a_bad_search_graph_is_refused(tmp_path, old, new):
    (tmp_path / "a").write_text(GRAPH.replace(old, new))
    with pytest.raises(InputError, match="line 4"):
        list(read_search_graphs(tmp_path / "a"))


@pytest.mark.parametrize("wrapper", ["%s", "%s ||| a (reference)", '<seg id="3"> %s </seg>'])
def test_plf_scores_as_cdec_and_moses_write_them(tmp_path, wrapper):
    edges = [
        "('a',0.5,2,1)",
        r"('b',{'LatticeCost_1':3, 'it\'s: {' : -1e-1,},1.0)",
        "('c', 1)",
        "('d',{},1)",
        "('e',4,rare=5,1)",
    ]
    (tmp_path / "a").write_text(wrapper % f"(({','.join(edges)},),)")
    (lattice,) = read_plf(tmp_path / "a")
    assert lattice.feature_names == ("Score0", "Score1", "it's: {", "rare")
    expected = [[0.5, 2, 0, 0], [0, 3, -0.1, 0], [0] * 4, [0] * 4, [4, 0, 0, 5]]
    assert lattice.features.tolist() == expected and lattice.ends.tolist() == [1] * 5


@pytest.mark.parametrize("read", [read_plf, read_search_graphs])
@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("UTTERANCE=Sentence_0", "SLF"),
        ("# target ||| features ||| source-covered", "Moses's hypergraph"),
        ("0 3->1 X -> a :0-0 : c=-1 [0..0] [total=-2] core=(1)", "chart decoder"),
        ("0\t1\ta\ta\t0.5", "OpenFst"),
    ],
)
def test_other_lattices_are_refused_by_name(tmp_path, read, line, name):
    (tmp_path / "a").write_text(line)
    with pytest.raises(InputError, match=f"line 1: .*{name}"):
        list(read(tmp_path / "a"))


def test_plf(tmp_path):
    line = r"""((('it\'s',-1,2), ("(", -2.5e0, 1),),(('*EPS*',0,1),),((',',-.5,1)),)"""
    (tmp_path / "a").write_text(f"{line}\n\n()\n")
    found = [sentences(x) for x in read_plf(tmp_path / "a")]
    assert found == [[("it's ,", -1.5), ("( ,", -3)], [("", 0)], [("", 0)]]


@pytest.mark.parametrize(
    "line",
    [
        "print('a')",
        "((('a',1+1,1),),)",
        "((('a',nan,1),),)",
        "((('a',1e308,1),),(('a',1e308,1),),)",
        "((('a',1,2),),)",
        "((('a',1,0),),)",
        "((('a',1,1),),",
        "((('a,1,1),),)",
        "(((a,1,1),),)",
        "((('a',{'f' 1},1),),)",
        "((('a',{'f':1,1),),)",
        "((('a',{f:1},1),),)",
        "((('a',0.5),),)",
        "((('a',1,1),),(),)",
        pytest.param("(" * 100_000, id="deep"),
    ],
)
def test_bad_plf_is_refused(tmp_path, line):
    (tmp_path / "a").write_text(f"()\n{line}\n")
    with pytest.raises(InputError, match="line 2"):
        list(read_plf(tmp_path / "a"))
