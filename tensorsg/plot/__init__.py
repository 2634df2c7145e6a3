"""Pictures of alignments, trees, charts, forests, lattices and training, drawn with matplotlib.

Each function returns a `Picture`, which shows itself in a notebook and has `save(path)`. With `ax=`
it draws in those axes. Tensors may have gradients and padding, and be on any device; where an
argument has a batch axis, `item=` picks the item. Words are a list of tokens, a string with spaces
between them, or a list of tokens for each item. They are never read as mathtext or TeX, and no
matplotlib setting is changed.
"""

from tensorsg.plot.canvas import Picture
from tensorsg.plot.forests import forest
from tensorsg.plot.histories import curves
from tensorsg.plot.lattices import lattice
from tensorsg.plot.matrices import alignment, chart
from tensorsg.plot.trees import tree

__all__ = ["Picture", "alignment", "chart", "curves", "forest", "lattice", "tree"]
