"""LTG and FSTG: closed forms, readable derivations, long and sparse inputs, errors."""

import math
from collections import Counter

import pytest
import torch

import tensorsg as sg
from benchmarks.baselines import plain_fstg, plain_ltg
from benchmarks.suites.linear import inputs
from tensorsg.kernels.cpu import driver
from tests.oracle import NOTHING, close, flat

both = pytest.mark.parametrize("structure", [sg.LTG, sg.FSTG])


def grammar(structure, n, m, phrases=(1, 1), symbols=1, tags=1, batch=1, make=torch.randn):
    """Terminals, and shared rules, stop and root."""
    shapes = [
        (batch, n + 1, m + 1, phrases[0] + 1, phrases[1] + 1, tags),
        (*[4] * (structure is sg.LTG), symbols, tags, symbols),
        (symbols,),
        (symbols,),
    ]
    return [make(shape, dtype=torch.float64) for shape in shapes]


def log_delannoy(n, m, moves=1):
    """Paths with d diagonal steps have n + m - d steps, each made in one of `moves` ways."""
    steps = ((d, n + m - d) for d in range(min(n, m) + 1))
    return math.log(sum(math.comb(t, d) * math.comb(t - d, n - d) * moves**t for d, t in steps))


def test_fstg_counts_the_delannoy_numbers(backend):
    scores = [x.to(backend["device"]) for x in grammar(sg.FSTG, 4, 4, batch=5, make=torch.zeros)]
    lengths = torch.arange(5)
    fstg = sg.FSTG(*scores, src_lengths=lengths, tgt_lengths=lengths, backend=backend["backend"])
    close(fstg.log_partition().exp(), [1, 3, 13, 63, 321])


@pytest.mark.parametrize(
    ("structure", "n", "m"),
    [(sg.FSTG, 600, 500), (sg.FSTG, 3, 700), (sg.LTG, 70, 9), (sg.LTG, 20, 33)],
)
def test_long_pairs_match_the_closed_form(structure, n, m):
    pair = structure(*grammar(structure, n, m, make=torch.zeros))
    log_z, counts = pair.log_partition_and_marginals()
    close(log_z, [log_delannoy(n, m, 4 if structure is sg.LTG else 1)])
    close(counts.terminals[:, :, :, 1].sum((2, 3, 4))[0], [1] * n + [0])
    close(counts.terminals[:, :, :, :, 1].sum((1, 3, 4))[0], [1] * m + [0])
    close(counts.rules.sum(), counts.terminals.sum())


@pytest.mark.parametrize(("name", "plain"), [("LTG", plain_ltg), ("FSTG", plain_fstg)])
@pytest.mark.parametrize("symbols", [1, 3, 5, 9])
def test_shared_rules_agree_with_a_plain_chart(name, plain, symbols):
    scores = [x.double().requires_grad_() for x in inputs("cpu", name, 3, 9, symbols)]
    found, expected = getattr(sg, name)(*scores).log_partition(), plain(*scores)
    close(found, expected)
    weights = torch.randn_like(found)
    close(*(flat(torch.autograd.grad(x, scores, weights), 0) for x in (found, expected)))


def test_an_ltg_with_only_its_first_rule_is_an_fstg():
    terminals, rules, *ends = grammar(sg.LTG, 7, 9, (3, 2), 3, 2, batch=2)
    rules[1:] = NOTHING
    ltg, fstg = sg.LTG(terminals, rules, *ends), sg.FSTG(terminals, rules[0], *ends)
    close(ltg.log_partition(), fstg.log_partition())
    close(ltg.marginals().terminals, fstg.marginals().terminals)
    assert ltg.argmax_trees() == fstg.argmax_trees()


@both
@pytest.mark.parametrize("scale", [1, 300])
@pytest.mark.parametrize(
    ("symbols", "tags", "words"), [(1, 1, 34), (1, 2, 5), (2, 1, 18), (3, 5, 6), (9, 10, 3)]
)
def test_sparse_phrases_agree_with_the_deduction_rules(structure, scale, symbols, tags, words):
    """The kernels skip what is forbidden, and what they skip differs from item to item."""
    n = m = words if structure is sg.FSTG else min(words - 1, 9)
    terminals, rules, *ends = (
        scale * x for x in grammar(structure, n, m, (3, 2), symbols, tags, 3)
    )
    absent = torch.rand(terminals.shape) > 0.03
    absent[:, :, :, :2, :2, 0] = False
    absent[0, :, :, 2] = True
    terminals[absent], rules.view(-1)[1::5] = NOTHING, NOTHING
    lengths = {"src_lengths": [n, 1, n - 1], "tgt_lengths": [m - 1, m, m]}
    kernels, expected = (
        structure(terminals, rules, *ends, **lengths, backend=name) for name in ("cpu", "torch")
    )
    close(kernels.log_partition(), expected.log_partition())
    close(kernels.entropy(), expected.entropy())
    close(flat(kernels.marginals()), flat(expected.marginals()))
    close(flat(kernels.max_marginals()), flat(expected.max_marginals()))


@both
@pytest.mark.parametrize("symbols", [1, 2, 3, 5])
def test_long_target_phrases_read_nothing_that_an_earlier_call_left(structure, symbols):
    """They shift a row by more than a vector. A thread keeps its memory from call to call."""
    scores = grammar(structure, 2, 12, (1, 12), symbols, 2)
    kernels, expected = (structure(*scores, backend=name) for name in ("cpu", "torch"))
    kernels.marginals()
    driver._kept.buffer[:] = 255  # NaN
    close(flat(kernels.marginals()), flat(expected.marginals()))


@both
@pytest.mark.parametrize("bad", [math.nan, math.inf])
@pytest.mark.parametrize("tags", [1, 9])
def test_a_bad_score_among_forbidden_phrases_spoils_its_item_alone(structure, bad, tags):
    terminals, *rest = grammar(structure, 5, 9, (2, 2), tags=tags, batch=2)
    terminals[:, :, :, 2] = NOTHING
    expected = structure(terminals, *rest).log_partition()[1]
    terminals[0, 3, 7, 2, 2, -1] = bad
    log_z = structure(terminals, *rest).log_partition()
    assert log_z[0].isnan() and log_z[1] == expected


def test_the_best_derivation_reads_as_links_and_brackets():
    terminals, rules, stop, root = grammar(sg.LTG, 4, 3, (2, 1), make=torch.zeros)
    terminals[:] = NOTHING
    terminals[0, 0, 0, 1, 1] = terminals[0, 1, 2, 1, 1] = terminals[0, 2, 1, 2, 1] = 0
    rules[1] = rules[3] = NOTHING
    rules[2] = -1
    ltg = sg.LTG(terminals, rules, stop, root)
    assert ltg.to_links(ltg.argmax()) == [[(0, 0), (1, 2), (2, 1), (3, 1)]]
    text = ltg.argmax_trees()[0].format(["a", "red", "fire", "engine"], ["un", "camion", "rouge"])
    assert text == "0:[ 0:a/un 0:< 0:red/rouge 0:[ 0:fire_engine/camion 0:ε/ε ] > ]"


def parts_of(tree, moves):
    """Read the parts back from a tree, checking that each node's children tile it."""
    used = Counter({("root", (tree.label,)): 1})
    while tree.children:
        first, second = tree.children
        left, right = (second, first) if tree.inverted else (first, second)
        assert (*first.src, *second.src) == (tree.src[0], *[first.src[1]] * 2, tree.src[1])
        assert (*left.tgt, *right.tgt) == (tree.tgt[0], *[left.tgt[1]] * 2, tree.tgt[1])
        last = bool(first.children) or not (*range(*first.src), *range(*first.tgt))
        leaf, rest = (second, first) if last else (first, second)
        move = [2 * tree.inverted + last] if moves else []
        used["rules", (*move, tree.label, leaf.label, rest.label)] += 1
        (i, j), (p, q) = leaf.src, leaf.tgt
        used["terminals", (i, p, j - i, q - p, leaf.label)] += 1
        tree = rest
    return used + Counter({("stop", (tree.label,)): 1})


@both
@pytest.mark.parametrize(("symbols", "tags"), [(1, 1), (3, 2)])
def test_trees_are_the_derivations_that_the_counts_describe(structure, symbols, tags):
    lengths = [(6, 5), (3, 5), (0, 4), (2, 0), (0, 0), (6, 2), (4, 4)]
    terminals, *rest = grammar(structure, 6, 5, (2, 2), symbols, tags, batch=len(lengths))
    terminals[-1] = NOTHING
    sources, targets = zip(*lengths, strict=True)
    pairs = structure(terminals, *rest, src_lengths=sources, tgt_lengths=targets)
    first, second = (torch.Generator().manual_seed(1) for _ in range(2))
    for trees, counts in (
        (pairs.argmax_trees(), pairs.argmax()),
        (pairs.sample_trees(first), pairs.sample((), second)),
    ):
        links = pairs.to_links(counts)
        assert trees[-1] is None and links[-1] == []
        for b, tree in enumerate(trees[:-1]):
            assert (tree.src, tree.tgt) == ((0, sources[b]), (0, targets[b]))
            assert sorted(tree.links()) == links[b]
            assert parts_of(tree, structure is sg.LTG) == {
                (field, tuple(index)): x[b][tuple(index)].item()
                for field, x in counts._asdict().items()
                for index in x[b].nonzero().tolist()
            }


def test_a_tree_may_be_deeper_than_the_recursion_limit():
    tree = sg.FSTG(*grammar(sg.FSTG, 1500, 2)).argmax_trees()[0]
    assert str(tree).count("[") == len(tree.leaves()) - 1 >= 1500


@both
def test_terminals_may_be_longer_than_the_pair_or_have_an_empty_side(structure):
    moves = 4 if structure is sg.LTG else 1
    wide = structure(*grammar(structure, 1, 1, (8, 8), make=torch.zeros))
    close(wide.log_partition(), [log_delannoy(1, 1, moves)])
    one_sided = grammar(structure, 3, 1, (1, 0), batch=2, make=torch.zeros)
    close(structure(*one_sided, tgt_lengths=[0, 1]).log_partition().exp(), [moves**3, 0])


@pytest.mark.parametrize(("structure", "words"), [(sg.LTG, 3000), (sg.FSTG, 1_000_000)])
def test_a_chart_too_large_is_refused(structure, words, backend):
    terminals, *rest = (x.to(backend["device"]) for x in grammar(structure, 0, 0))
    terminals = terminals.expand(1, words, words, 2, 2, 1)
    with pytest.raises(MemoryError, match=r"GB.*shorter inputs"):
        structure(terminals, *rest, backend=backend["backend"]).log_partition()


@both
def test_wrong_arguments_are_named(structure):
    terminals, rules, stop, root = grammar(structure, 3, 2, symbols=2, tags=3, batch=2)
    good = {"terminals": terminals, "rules": rules, "stop": stop, "root": root}
    for name, wrong, message in [
        ("terminals", terminals[..., 0], "terminals must have shape"),
        ("terminals", terminals[:, :0], "terminals must have shape"),
        ("terminals", terminals[..., :2], r"rules must have shape .*N, P, N\] = .*2, 2, 2\]"),
        ("rules", rules[0], "rules must have shape"),
        ("rules", rules.expand(3, *rules.shape), "rules must have shape"),
        ("rules", rules[..., :0, :, :0], "at least one nonterminal"),
        ("stop", stop[:1], "stop must have shape"),
        ("root", torch.zeros(3, 2), "root must have shape"),
        ("src_lengths", [1, 4], r"src_lengths must lie in 0\.\.3"),
        ("tgt_lengths", [-1, 2], r"tgt_lengths must lie in 0\.\.2"),
        ("tgt_lengths", [1], "tgt_lengths must have shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            structure(**good | {name: wrong})
    with pytest.raises(TypeError, match="rules must be a tensor"):
        structure(**good | {"rules": rules.tolist()})
