from functools import cache
from itertools import combinations, pairwise, product

import tensorsg as sg
from tests.cases import PairCase, grid, terminal_padding


def splits(i, j, p, q):
    """(inverted, first child in the source, second child)"""
    for u, v in product(range(i, j + 1), range(p, q + 1)):
        straight, inverted = ((i, u, p, v), (u, j, v, q)), ((i, u, v, q), (u, j, p, v))
        for orientation, children in enumerate([straight, inverted]):
            if all(a < b or c < d for a, b, c, d in children):
                yield orientation, *children


def allowed(i, j, p, q):
    """An irregular mask that keeps words, and the whole of most pairs."""
    return ((j - i <= 1) & (q - p <= 1)) | ((3 * i + 5 * j + 7 * p + 2 * q) % 5 != 2)


class BispanCase(PairCase):
    masked = False

    def span_shape(self, items):
        n, m = self.size(items)
        return n + 1, n + 1, m + 1, m + 1

    def keywords(self, items):
        mask = allowed(*grid(self.span_shape(items))) if self.masked else None
        return {"mask": mask, **super().keywords(items)}

    def permits(self, span):
        return not self.masked or allowed(*span)

    def span_padding(self, item, shape):
        i, j, p, q = grid(shape)
        outside = (i > j) | (p > q) | (j > item[0]) | (q > item[1])
        return outside | ~allowed(i, j, p, q) if self.masked else outside


class Trees(BispanCase):
    structure = sg.BispanTree
    small = ((2, 2), (3, 1), (1, 1), (0, 2), (1, 0), (0, 0))
    large = ((5, 17), (9, 8), (2, 7))

    def __init__(self, masked):
        self.masked, self.name = masked, "BispanTree" + "-masked" * masked
        self.interpreted = masked

    def shapes(self, items):
        return {"spans": self.span_shape(items)}

    def padding(self, item, shapes):
        i, j, p, q = grid(shapes["spans"])
        empty = (i == j) & (p == q) & (item != (0, 0))
        return {"spans": self.span_padding(item, shapes["spans"]) | empty}

    def derivations(self, item):
        @cache
        def trees(span):
            i, j, p, q = span
            if not self.permits(span):
                return []
            if j - i <= 1 and q - p <= 1:
                return [[("spans", span)]]
            pairs = (pair for _, a, b in splits(*span) for pair in product(trees(a), trees(b)))
            return [[("spans", span), *left, *right] for left, right in pairs]

        return trees((0, item[0], 0, item[1]))


def matchings(n, m, src_phrase, tgt_phrase, i=0, taken=frozenset()):
    """Every set of disjoint blocks (i, p, a, c), in source order."""
    if i == n:
        yield []
        return
    yield from matchings(n, m, src_phrase, tgt_phrase, i + 1, taken)
    for a, c, p in product(range(1, src_phrase + 1), range(1, tgt_phrase + 1), range(m)):
        words = frozenset(range(p, p + c))
        if i + a <= n and p + c <= m and not words & taken:
            for rest in matchings(n, m, src_phrase, tgt_phrase, i + a, taken | words):
                yield [(i, p, a, c), *rest]


def separable(order):
    """An ITG can order exactly the permutations that avoid the patterns 2413 and 3142."""
    return not any(c < a < d < b or b < d < a < c for a, b, c, d in combinations(order, 4))


def canonical_nodes(blocks, n, m):
    """The (bispan, orientation or None) of the left-branching tree's nodes."""
    after_source = dict(pairwise([*(x[0] for x in blocks), n]))
    after_target = dict(pairwise([*sorted(x[1] for x in blocks), m]))

    def nodes(run):
        order = [x[1] for x in run]
        span = run[0][0], after_source[run[-1][0]], min(order), after_target[max(order)]
        for cut in range(len(run) - 1, 0, -1):
            left, right = order[:cut], order[cut:]
            if max(left) < min(right) or min(left) > max(right):
                return [(span, int(left[0] > right[0])), *nodes(run[:cut]), *nodes(run[cut:])]
        return [(span, None)]

    return nodes(blocks) if blocks else []


class Alignments(BispanCase):
    structure = sg.ITGAlignment
    large = ((6, 17), (9, 8), (1, 7))

    def __init__(self, full):
        self.masked, self.name = full, "ITGAlignment" + "-everything" * full
        self.through_inductor = self.interpreted = full
        self.phrases = (2, 3) if full else (1, 1)
        self.small = ((3, 3) if full else (4, 4), (2, 3), (1, 1), (0, 2), (1, 0), (0, 0))

    def shapes(self, items):
        n, m = self.size(items)
        shapes = {"links": (n, m), "src_null": (n,), "tgt_null": (m,)}
        extra = {
            "blocks": (n, m, *self.phrases),
            "spans": self.span_shape(items),
            "orientation": (2,),
        }
        return shapes | extra if self.masked else shapes

    def padding(self, item, shapes):
        (n, m), (i, p) = item, grid(shapes["links"])
        found = {"links": (i >= n) | (p >= m), "src_null": i[:, 0] >= n, "tgt_null": p[0] >= m}
        if self.masked:
            i, p, a, c = grid(shapes["blocks"])
            found["blocks"] = (i + a >= n) | (p + c >= m) | (a + c == 0)
            i, j, p, q = grid(shapes["spans"])
            found["spans"] = self.span_padding(item, shapes["spans"]) | (i == j) | (p == q)
        return found

    def derivations(self, item):
        n, m = item
        for blocks in matchings(n, m, *self.phrases):
            if not separable([x[1] for x in blocks]):
                continue
            parts, source, target = [], set(range(n)), set(range(m))
            for i, p, a, c in blocks:
                parts.append(("links", (i, p)) if a == c == 1 else ("blocks", (i, p, a - 1, c - 1)))
                source, target = source - set(range(i, i + a)), target - set(range(p, p + c))
            parts += [("src_null", w) for w in source] + [("tgt_null", w) for w in target]
            nodes = canonical_nodes(blocks, n, m) if self.masked else []
            if all(self.permits(span) for span, _ in nodes):
                parts += [("spans", span) for span, _ in nodes]
                yield parts + [("orientation", o) for _, o in nodes if o is not None]


class Grammars(BispanCase):
    structure = sg.ITG

    def __init__(self, symbols, spans=False):
        self.symbols, self.spans, self.masked = symbols, spans, symbols == 1 or spans
        self.name, self.interpreted = f"ITG-{symbols}" + "-spans" * spans, spans
        first = (2, 2) if symbols == 1 else (2, 1)
        self.small = (first, (1, 2), (1, 1), (0, 3), (1, 0), (0, 0))[spans:]  # 2 x 1 is masked
        self.large = ((3, 17), (5, 8), (1, 7))

    def shapes(self, items):
        (n, m), k = self.size(items), self.symbols
        shapes = {"terminals": (n + 1, m + 1, 3, 2, k), "rules": (2, k, k, k), "root": (k,)}
        return shapes | {"spans": self.span_shape(items)} if self.spans else shapes

    def padding(self, item, shapes):
        found = {"terminals": terminal_padding(item, shapes["terminals"])}
        if self.spans:
            i, j, p, q = grid(shapes["spans"])
            found["spans"] = self.span_padding(item, shapes["spans"]) | ((i == j) & (p == q))
        return found

    def derivations(self, item):
        symbols = range(self.symbols)

        @cache
        def trees(symbol, span):
            i, j, p, q = span
            if not self.permits(span) or (i == j and p == q):
                return []
            fits = j - i <= 2 and q - p <= 1
            found = [[("terminals", (i, p, j - i, q - p, symbol))]] if fits else []
            for (o, first, second), b, c in product(splits(*span), symbols, symbols):
                for left, right in product(trees(b, first), trees(c, second)):
                    found.append([("rules", (o, symbol, b, c)), *left, *right])
            return [[("spans", span), *x] for x in found] if self.spans else found

        return [[("root", a), *x] for a in symbols for x in trees(a, (0, item[0], 0, item[1]))]


CASES = [Trees(False), Trees(True), Alignments(False), Alignments(True)]
CASES += [Grammars(1), Grammars(2), Grammars(2, spans=True)]
