"""The bispan recurrence over a list, in time that follows its splits and memory that follows it."""

from tensorsg.kernels.cpu.listed.layout import open_item, plan
from tensorsg.kernels.cpu.listed.passes import inside, outside
from tensorsg.kernels.cpu.listed.rules import incoming, worth
from tensorsg.kernels.cpu.recurrence import Recurrence

RECURRENCE = Recurrence(plan, open_item, inside, outside, incoming, worth, bounded=True, lean=True)
