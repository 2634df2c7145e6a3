"""The word aligner: agreeing HMMs over a sub-word lexicon, then a log-linear ITG.

1. **Lexicon.** A word has six units: itself, its first 2, 3, 4 and 6 letters, and its last 3. Case
   is ignored. The units' estimates are mixed, and smoothed toward a learned prior on shared
   spelling and on frequency. A letter-to-letter table, also learned, lets spelling work between two
   alphabets. One sentence pair's share is taken off every count, so that rare words do not confirm
   their own links. A dictionary is one more estimate in the mixture, and a word's translations
   share its weight, by their counts or else equally.
2. **Two HMMs**, one for each direction, are trained to agree, after Liang, Taskar and Klein (2006):
   three passes of Model 1, then six of the HMMs. The first six passes see at most 1.5 million word
   pairs. The fast setting stops here, and takes the mean of the two posteriors.
3. **Pruning.** A pair is split, straight or inverted, where the HMMs' posteriors lose least. Pieces
   have at most 23 words a side, and are split further while that is safe.
4. **A log-linear ITG** (`ITGAlignment`) sums exactly over each piece's alignments. Its leaves are
   links, and blocks of one word with two or three. Its features are the HMMs' posteriors, lexical,
   sub-word and spelling scores, position, neighbouring links, each word's frequency and habits,
   orientation, and the links and punctuation that a span splits.
5. **EM through the ITG** runs two epochs on at most a million word pairs. Its marginals teach each
   common word its role: to link, to join a neighbour's link or to stay unaligned. If that is the
   whole corpus, they re-estimate the lexicon too.
6. **Labelled pairs** then train all the ITG's weights as a CRF. Where no ITG can produce the gold
   links, the target is the alignment nearest to them. Possible links count neither for nor against.

The units and their shares, the smoothing constants, the numbers of passes, the pruning limits and
the thresholds were chosen on XL-WA's development sets, and the ITG's 65 weights were fitted there.

On a GPU, a batch takes up to half of the free memory, reckoned at 200 bytes a bispan. The CRF keeps
its steps of at most 24 pieces on every device, since they decide what it learns.

`tensorsg.models.aligner.guide` describes what a pretrained encoder adds.
"""

from tensorsg.models.aligner.model import Aligner

__all__ = ["Aligner"]
