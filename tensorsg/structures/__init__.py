"""Distributions over derivations. Imported after torch, it registers what exported programs name.

Before torch it loads nothing, since the fast aligner uses `trees` and needs no torch.
"""

import sys

if "torch" in sys.modules:
    from tensorsg import ops  # noqa: F401
    from tensorsg.structures import arguments  # noqa: F401
