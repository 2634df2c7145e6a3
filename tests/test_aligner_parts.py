"""The aligner's compiled loops and scores, against enumeration and plain Python."""

import itertools
from collections import Counter, defaultdict

import numpy as np
import pytest
import torch

from tensorsg.data.links import Gold, Links
from tensorsg.models.aligner import itg, lexicon, pieces, tally
from tensorsg.models.aligner.agreement import Reader, spellings_of
from tensorsg.models.aligner.directional import FAR, JUMPS, REACH, Direction, hmm
from tensorsg.models.aligner.estimation import Counts, train_agreement
from tensorsg.models.aligner.features import AGREED, PUNCTUATION, Features, Weights
from tensorsg.models.aligner.learning import crf_loss, gold_gains
from tensorsg.models.aligner.pairs import as_bitext
from tensorsg.models.aligner.synthetic import generate
from tensorsg.models.aligner.words import LINKED, NO_UNIT


def read(pairs):
    bitext = as_bitext(pairs)
    reader = Reader(train_agreement(bitext), spellings_of(bitext))
    return reader, reader.read(bitext)


def random_weights(reader):
    shapes = [x.shape for x in Weights.default()[:3]]
    shapes += [(x.class_count, 4) for x in reader.model.censuses]
    return Weights(*(torch.randn(shape) / 2 for shape in shapes))


@pytest.mark.parametrize(
    ("n", "m", "emits_target"), [(1, 1, True), (10, 3, True), (3, 4, False), (33, 2, False)]
)
def test_hmm_matches_enumeration(n, m, emits_target):
    random = np.random.default_rng(0)
    ratios, nulls, classes = random.random((n, m)), random.random(m), random.integers(1, 3, m)
    jumps = random.dirichlet(np.ones(JUMPS), 3)
    total, links, used = 0.0, np.zeros((n, m)), np.zeros(jumps.shape)
    for path in itertools.product(range(n + 1), repeat=m):  # 0 leaves a word unaligned
        weight, state, shares = 1.0, 0, np.zeros(jumps.shape)
        for j, i in enumerate([*path, n + 1]):
            if i == 0:
                weight *= nulls[j]
                continue
            kind, ways = classes[j - 1] if j else 0, np.zeros(JUMPS)
            ways[FAR] = jumps[kind, FAR] / (n + 1)
            if abs(i - state) <= REACH:
                ways[i - state + REACH] = jumps[kind, i - state + REACH]
            weight *= ways.sum() * (ratios[i - 1, j] if j < m else 1)
            shares[kind] += ways / ways.sum()
            state = i
        total, used = total + weight, used + weight * shares
        links += weight * (np.arange(1, n + 1)[:, None] == path)

    def flat(matrix):
        return (matrix if emits_target else matrix.T).flatten()

    x = Direction(
        flat(ratios), np.array([0, n * m]), np.array([0, m]), nulls, classes, emits_target
    )
    posteriors, counts, log_ratio = np.empty(n * m), np.zeros(jumps.shape), np.empty(1)
    hmm(x, jumps, posteriors, counts, log_ratio, max(n, m))
    np.testing.assert_allclose(log_ratio, np.log(total))
    np.testing.assert_allclose(posteriors, flat(links / total))
    np.testing.assert_allclose(counts, used / total)


def test_likeness_is_the_longest_common_subsequence():
    def common(a, b):
        if not a or not b:
            return 0
        return 1 + common(a[1:], b[1:]) if a[0] == b[0] else max(common(a[1:], b), common(a, b[1:]))

    random = np.random.default_rng(0)
    words = ["".join(random.choice(list("abc"), size)) for size in random.integers(1, 8, 12)]
    found = read([(words, [word.upper().replace("A", "Á") for word in words])])[1].cells.likeness
    shape = lexicon.SHARED, lexicon.UNSHARED, lexicon.UNSHARED
    for likeness, (a, b) in zip(found, itertools.product(words, words), strict=True):
        shared = common(a, b)
        assert np.unravel_index(likeness, shape) == (shared, len(a) - shared, len(b) - shared)


def test_another_script_is_transliterated():
    cyrillic = str.maketrans("abdegiklmnoprstuvz", "абдегиклмнопрстувз")
    pairs = [(words, [x.translate(cyrillic) for x in words]) for _, words, _ in generate(200)]
    reader, evidence = read(pairs)
    diagonal = evidence.chunk.matrix(evidence.cells.likeness, 0).diagonal()
    assert np.median(diagonal % lexicon.UNSHARED**2) == 0  # no letter is left over
    assert (reader.model.parameters.transliteration[:128] == np.arange(128)).all()


def test_counts_leave_one_pair_out():
    pairs = [example[:2] for example in generate(20)]
    reader, evidence = read(pairs)
    weights = np.random.default_rng(0).uniform(0.1, 1, len(evidence.forward))
    counts = Counts(reader.model.parameters)
    counts.add(reader, evidence, weights)
    bitext, shares = as_bitext(pairs), defaultdict(Counter)
    for k in range(len(pairs)):
        for (i, p), weight in np.ndenumerate(evidence.chunk.matrix(weights, k)):
            e, f = bitext.source[k][i], bitext.target[k][p]
            for a, b in zip(reader.words[0].units[e], reader.words[1].units[f], strict=True):
                for key in (a << 32 | b, a << 32 | LINKED, LINKED << 32 | b):
                    shares[key][k] += weight
                shares[a << 32 | NO_UNIT][k] += p == 0
                shares[NO_UNIT << 32 | b][k] += i == 0
    # What the other pairs give, averaged over the pairs in proportion to their own shares.
    expected = [sum(w * (1 - w / x.total()) for w in x.values()) for x in shares.values()]
    found = counts.estimate(reader.model).counts.get(np.array(list(shares)))
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-9)


def test_scores_do_not_depend_on_the_word_pairs_that_are_remembered(monkeypatch):
    pairs = [example[:2] for example in generate(30)]
    (reader, whole), bitext = read(pairs), as_bitext(pairs)
    monkeypatch.setattr(lexicon, "MOST_REMEMBERED", 1024)
    forgetful = Reader(reader.model, reader.spellings)
    for k in range(len(pairs)):
        alone = as_bitext([pairs[k]])
        first = Reader(reader.model, spellings_of(alone)).read(alone).cells
        later = forgetful.read(bitext.select([k])).cells
        for a, b, c in zip(first, later, whole.cells, strict=True):
            assert a.tolist() == b.tolist() == whole.chunk.matrix(c, k).ravel().tolist()


def test_a_full_tally_keeps_its_heavy_entries(monkeypatch):
    monkeypatch.setattr(tally, "MOST_SLOTS", 256)
    counts, heavy = tally.Tally(), np.arange(1, 11)
    for step in range(1, 51):
        counts.add(heavy, np.ones((10, 2)))
        counts.add(np.arange(40) + 100 * step, np.full((40, 2), 0.1))
    assert len(counts.table.keys) == 256 and (counts.table.get(heavy) == 50).all()


def test_cuts_are_small_and_lose_no_link_of_an_itg():
    def order(words):
        if len(words) == 1:
            return words
        left = order(words[: len(words) // 3 + 1])
        right = order(words[len(left) :])
        return right + left if random.random() < 0.5 else left + right

    random = np.random.default_rng(0)
    links = np.eye(200)[order(list(range(200)))]
    chunk = lexicon.Chunk.of(as_bitext([("a " * 200, "b " * 200)]))
    for posteriors in (random.random((200, 200)) / 100, links):
        covered = np.zeros((200, 200))
        for _, i, j, p, q in zip(*pieces.cut(chunk, posteriors.ravel()), strict=True):
            assert max(j - i, q - p) <= pieces.WIDEST
            assert not covered[i:j].any() and not covered[:, p:q].any()
            covered[i:j, p:q] = 1
    assert (covered >= links).all()


@pytest.mark.parametrize("is_learning", [False, True])
def test_scores_follow_their_definitions(is_learning):
    reader, evidence = read([("a , b c", "x b , y z"), ("a b", "x y z")])
    features, weights = Features.of(reader, evidence), random_weights(reader)
    weights.nodes.requires_grad_(is_learning)
    batch = itg.Batch.of(features, np.arange(2))
    scores = itg.distribution(weights, batch).scores
    for b, (n, m) in enumerate([(4, 5), (2, 3)]):
        cells, words = batch.cells[b, :n, :m], [x[b] for x in batch.words]
        roles = [words[s] @ weights.words[s] + weights[3 + s][batch.classes[s][b]] for s in (0, 1)]

        def block(run, side, cells=cells, roles=roles):
            def score(cell, head):
                if cell == head:
                    return cells[cell] @ weights.cells[:, 0] + sum(
                        roles[s][cell[s], 0] for s in (0, 1)
                    )
                leaning = roles[side][cell[side], 1 if cell < head else 2]
                return (
                    cells[cell] @ weights.cells[:, 2 - side]
                    + leaning
                    + roles[1 - side][cell[1 - side], 3]
                )

            return torch.stack([sum(score(x, head) for x in run) for head in run]).logsumexp(0)

        for i, p, size in itertools.product(range(n), range(m), (2, 3)):
            if p + size <= m:
                expected = block([(i, p + x) for x in range(size)], 1)
                torch.testing.assert_close(scores.blocks[b, i, p, 0, size - 1], expected)
            if i + size <= n:
                expected = block([(i + x, p) for x in range(size)], 0)
                torch.testing.assert_close(scores.blocks[b, i, p, size - 1, 0], expected)
        spans = (itertools.combinations(range(size + 1), 2) for size in (n, m))
        for (i, j), (p, q) in itertools.product(*spans):
            agreed = cells[..., AGREED]
            leaving = agreed[i:j].sum() + agreed[:, p:q].sum() - 2 * agreed[i:j, p:q].sum()
            unmatched = words[0][i:j, PUNCTUATION].sum() != words[1][p:q, PUNCTUATION].sum()
            expected = weights.nodes[1] * leaving.clamp(max=2) + weights.nodes[2] * unmatched
            torch.testing.assert_close(scores.spans[b, i, j, p, q], expected)


def test_gold_that_no_itg_can_produce_gives_way_to_its_largest_part():
    reader, evidence = read([("a b c d", "w x y z")])
    features, weights = Features.of(reader, evidence), random_weights(reader)
    inside_out = [(0, 1), (1, 3), (2, 0), (3, 2)]
    batch, links = itg.Batch.of(features, np.arange(1)), Links.from_lists([inside_out])
    gains = torch.from_numpy(gold_gains(features, Gold(links, links)))[batch.places]
    alignments = itg.distribution(weights, batch)
    assert alignments.log_prob((gains > 0).float()) == -torch.inf
    parts = (gains > 0) & ~torch.eye(4, dtype=torch.bool)[:, None, :, None]
    assert (alignments.log_prob(parts.float()) + crf_loss(weights, batch, gains)).abs().min() < 1e-4


@pytest.mark.parametrize("free", [10**9, 80 * 10**9])
def test_a_device_gets_batches_that_fill_at_most_half_of_its_free_memory(monkeypatch, free):
    monkeypatch.setattr(itg, "free_memory", lambda _: free)
    n, m = np.random.default_rng(0).integers(1, pieces.WIDEST + 1, (2, 20_000))
    found = itg.Engine(torch.device("cuda")).batches(pieces.Pieces(0 * n, 0 * n, n, 0 * m, m))
    assert np.array_equal(np.sort(np.concatenate(found)), np.arange(len(n)))
    sizes = [200 * len(x) * (n[x].max() + 1) ** 2 * (m[x].max() + 1) ** 2 for x in found]
    assert max(sizes) <= free / 2 and np.median(sizes) > free / 3
