"""A small network that weighs an encoder's similarities against what the corpus says."""

import torch
from einops import rearrange
from jaxtyping import Float
from torch import Tensor, nn

from tensorsg.models.aligner.features import AGREED, CELL_FEATURES, MIRRORED, WORD_FEATURES
from tensorsg.models.aligner.itg import Batch
from tensorsg.models.aligner.similarity import MUTUAL, SIMILARITIES

WIDTH, DEPTH = 24, 2
_OF_CELLS = [
    list(CELL_FEATURES).index(name)
    for name in CELL_FEATURES
    if name not in ("log backward", "backward", "length gap") and "neighbours" not in name
]
_OFF_DIAGONAL = list(CELL_FEATURES).index("off diagonal")
_LENGTH = list(WORD_FEATURES).index("length")
_INPUTS = SIMILARITIES + len(_OF_CELLS) + len(WORD_FEATURES) + 5 + 3
"""For each side. A word adds its four roles and its rarity, and the pair adds three."""


class _Layer(nn.Module):
    """A cell looks at its eight neighbours, and at its rivals in its row and its column."""

    def __init__(self) -> None:
        super().__init__()
        self.around = nn.Conv2d(WIDTH, WIDTH, 3, padding=1)
        self.row, self.column = (nn.Linear(WIDTH, WIDTH, bias=False) for _ in range(2))

    def forward(self, x: Float[Tensor, "B n m d"]) -> Float[Tensor, "B n m d"]:
        around = rearrange(self.around(rearrange(x, "B n m d -> B d n m")), "B d n m -> B n m d")
        rivals = self.row(x.amax(2, keepdim=True)) + self.column(x.amax(1, keepdim=True))
        return (around + rivals).relu()


class LinkNetwork(nn.Module):
    """It reads each pair twice, the second time with its sides exchanged, and so treats both alike.
    It sees no word's identity, and no length that depends on the script."""

    def __init__(self) -> None:
        super().__init__()
        self.first, self.last = nn.Linear(2 * _INPUTS, WIDTH), nn.Linear(WIDTH, 3)
        self.layers = nn.ModuleList(_Layer() for _ in range(DEPTH))

    def forward(
        self, batch: Batch, similarities: Float[Tensor, "B n m 2 features"]
    ) -> Float[Tensor, "B n m 4"]:
        """The cell features from `features.ALONE` on, for a batch of whole pairs."""
        live = (batch.live(0)[:, :, None] & batch.live(1)[:, None])[..., None]
        cells, (source, target) = batch.cells, similarities.unbind(3)
        # Of the whole pair: how many of the encoder's links the HMMs confirm, how far they stray
        # from the diagonal, and how many words have one.
        mutual = source[..., MUTUAL, None] * live
        mass = mutual.sum((1, 2), True)
        means = (mutual * cells[..., [AGREED, _OFF_DIAGONAL]]).sum((1, 2), True) / mass
        covered = mutual.amax(1).sum(1) + mutual.amax(2).sum(1)
        covered = covered / (batch.lengths[0] + batch.lengths[1])[:, None]
        whole = 2 * torch.cat([means, covered[:, None, None]], -1)

        def inputs(side: int, similar: Tensor, cells: Tensor) -> Tensor:
            words, is_word = batch.words[side].clone(), batch.live(side)
            mean = (words[..., _LENGTH] * is_word).sum(1) / batch.lengths[side]
            words[..., _LENGTH] -= mean[:, None]
            parts = similar, cells[..., _OF_CELLS], words.unsqueeze(2 - side), whole
            return torch.cat([x.expand(*live.shape[:3], -1) for x in parts], -1)

        source, target = inputs(0, source, cells), inputs(1, target, cells[..., MIRRORED])
        straight = self._read(torch.cat([source, target], -1), live)
        turned = torch.cat([target, source], -1).transpose(1, 2)
        turned = self._read(turned, live.transpose(1, 2)).transpose(1, 2)
        links = (straight[..., :2] + turned[..., :2]) / 2
        return torch.cat([links, straight[..., 2:], turned[..., 2:]], -1)

    def _read(self, inputs: Tensor, live: Tensor) -> Tensor:
        """Padding stays 0 and nothing is negative, so a pair's company does not change it."""
        x = self.first(inputs).relu() * live
        for layer in self.layers:
            x = x + layer(x) * live
        return self.last(x)
