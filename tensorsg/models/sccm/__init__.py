"""The Bayesian synchronous constituent context model (Duan, Zhang and Zhu 2014).

The paper in the code:

- `alpha`, `beta`, `Rwb` and `Rpb` (sections 2.1 and 3.1): spans.py
- the non-tree spans of formula 2: census.py, and `Pruned` in restaurants.py
- P(alpha | B), P(beta | B), d and theta (3.1.1, 3.2): `log_predictive` and `Hyperparameters` there
- the base P_word-pos (3.1.1): `_new_table` there, and `log_fixed` in spans.py and lexical.py
- phi and the Metropolis-Hastings test (4.1): `log_phi_of` and `sweep` in sampler.py
- the inside chart I (4.1): the library's, for `BispanTree.from_list`
- random splits (5.1): first_trees.py
- formula 2 and slice sampling (5.1): `log_joint` and `resample_hyperparameters` in joint.py
"""

from tensorsg.models.sccm.model import SCCM
from tensorsg.models.sccm.recipe import Config, train

__all__ = ["SCCM", "Config", "train"]
