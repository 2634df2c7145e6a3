# The defaults of `tensorsg train qpdg`, beside those in ../phrase/config.yaml.
fine:
  features: [TT, S2T, T2T]
  edges: 1000          # lattices are pruned to this many by max-marginals; fewer is quicker
  rank_parents: false  # search only the arcs that the paper's second pass keeps
  alpha: 100           # then the fewest parents of an edge,
  mu: 300              # their mean number,
  beta: 400            # and the most
# The second tuning. MERT needs many rounds for all 38 weights; `method: risk` is steadier.
fine_tuning: {method: mert, rounds: 8, k_best: 200, restarts: 4}
# Changes to the weights that it starts from: the baseline's, 0.004 for the two phrase arcs and
# 0.001 for the two lexical arcs.
fine_weights: {}
classes: 100         # word classes for the target tree features
parse_source: false  # get source trees from a DMV over induced classes, which the model keeps
parse_target: false  # use a DMV even if the target has trees
parser: {}           # the DMV's settings, as in ../dmv/config.yaml
