"""Distributions over derivations. Importing this registers all that an exported program names."""

from tensorsg import ops  # noqa: F401
from tensorsg.structures import arguments  # noqa: F401
