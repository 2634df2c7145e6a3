"""The bispan recurrence as CKY over the source, whose cells are matrices over the target.

With `M[i, j][p, q]` the inside value, a straight split is `M[i, u] @ M[u, j]` and an inverted one
`M[u, j] @ M[i, u]`, so the O(n^3 m^3) work is products of triangular matrices. Splits at u = i and
u = j, where one child has no source words, put a cell on both sides of its own equation; they are a
triangular solve of lower order.
"""

from tensorsg.kernels.cpu.bispan.inside import inside
from tensorsg.kernels.cpu.bispan.layout import open_item, plan
from tensorsg.kernels.cpu.bispan.outside import outside
from tensorsg.kernels.cpu.bispan.rules import incoming, worth
from tensorsg.kernels.cpu.recurrence import Recurrence

RECURRENCE = Recurrence(plan, open_item, inside, outside, incoming, worth, bounded=True, lean=True)
