"""How alike an encoder finds the words of a sentence pair, on one scale for all encoders."""

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import normalize, pad

from tensorsg.models.aligner.encoder import States

SIMILARITIES = 12
CHOSEN, MUTUAL = 0, 1
"""Two of them: the share of a word's pieces that choose the other word, and the geometric mean of
that choice in both directions."""


class _Sentence:
    """Unit vectors of pieces and of words.

    Each dimension is standardised within the sentence. That takes out the language, the topic and
    the few huge dimensions that make all of some encoders' cosines near 1.
    """

    def __init__(self, states: States, words: int) -> None:
        variance = states.vectors.var(0, correction=0)
        scale = (variance + variance.detach().quantile(0.5) + 1e-12).rsqrt()
        self.pieces = normalize((states.vectors - states.vectors.mean(0)) * scale)
        self.sums = (states.words == torch.arange(words, device=scale.device)[:, None]).float()
        self.means = self.sums / self.sums.sum(1, keepdim=True)
        self.words = normalize(self.sums @ self.pieces)
        self.is_text = states.words >= 0


def compare(source: States, target: States, n: int, m: int) -> Float[Tensor, "n m 2 features"]:
    """Each word pair, as the source word sees it and as the target word does."""
    e, f = _Sentence(source, n), _Sentence(target, m)
    # No piece chooses a special token, since -9 is far below any cosine.
    pieces = (e.pieces @ f.pieces.T).masked_fill(~(e.is_text[:, None] & f.is_text), -9.0)
    both = e.sums @ ((20 * pieces).softmax(0) * (20 * pieces).softmax(1)) @ f.sums.T
    closest = (e.sums @ (30 * pieces).exp() @ f.sums.T).log() / 30
    shared = pieces, e.words @ f.words.T, both.clamp(1e-8, 1).sqrt(), closest
    mirrored = _seen_from(f, e, *(x.T for x in shared)).transpose(0, 1)
    return torch.stack([_seen_from(e, f, *shared), mirrored], 2)


def _seen_from(
    own: _Sentence, other: _Sentence, pieces: Tensor, words: Tensor, mutual: Tensor, closest: Tensor
) -> Tensor:
    chosen, sharply = (own.means @ (x * pieces).softmax(1) @ other.sums.T for x in (10, 30))
    # A word with no counterpart tends to join the link of a word like it in its own sentence.
    itself = torch.eye(len(words), device=words.device)
    kin = own.words @ own.words.T - itself
    columns = [
        chosen,
        mutual,
        sharply,
        (chosen + 1e-3).log() / 4 + 1,
        2 * closest,
        2 * words,
        (15 * words).softmax(1),
        3 * (words - words.amax(1, keepdim=True)).clamp(min=-0.5),
        (10 * kin - 1e4 * itself).softmax(1) @ mutual,
        (2 * kin @ mutual).clamp(-3, 3),
        2 * pad(kin.diagonal(1), (1, 0))[:, None].expand_as(words),
        2 * pad(kin.diagonal(1), (0, 1))[:, None].expand_as(words),
    ]
    return torch.stack(columns, -1)
