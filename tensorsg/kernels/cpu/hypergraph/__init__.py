"""The hypergraph recurrence: one sweep up a schedule's arcs, and one down."""

from tensorsg.kernels.cpu.hypergraph.layout import incoming, open_item, plan, worth
from tensorsg.kernels.cpu.hypergraph.passes import inside, outside
from tensorsg.kernels.cpu.recurrence import Recurrence

RECURRENCE = Recurrence(plan, open_item, inside, outside, incoming, worth, bounded=True)
