"""The linear recurrence on the CPU. A vector holds the symbols of neighbouring target positions.

The preterminals are summed out first, so that P costs nothing a cell (`arcs`). Each move is then
the product of two shifted rows: one of arcs, and one of the chart (`passes`).

Both passes sum into a register, since shifted stores would wait for each other.
"""

from tensorsg.kernels.cpu.linear.layout import open_item, plan
from tensorsg.kernels.cpu.linear.passes import inside, outside
from tensorsg.kernels.cpu.linear.rules import incoming, worth
from tensorsg.kernels.cpu.recurrence import Recurrence

RECURRENCE = Recurrence(plan, open_item, inside, outside, incoming, worth, bounded=True, lean=True)
