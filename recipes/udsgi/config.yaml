# The defaults of `tensorsg train udsgi`. A comment gives the paper's value where it differs.
biparsing:
  edges: 30          # built from each cube
  nodes: 10          # kept for each source span; also alignments for each source word
  conflicts: 3       # conflicting points that a cube's search may pass through; paper: no limit
  retries: 3         # of an unreached pair, each with three times the conflicts
  span_edges: 50     # built from all of a span's cubes; paper: no limit
  threshold: 6.0     # a span's edges are within this of its best; paper: .inf
  max_symbols: 5     # on a rule's source side
  p: 4.0             # Viterbi pruning; paper: 1
training:
  epochs: 1
  batch_size: 16     # gradients are added; paper: 1
  regularisation: 1.0
  learning_rate: 0.2
  decay: 0.9         # in the course of an epoch
  length_rate: 0.02  # share of the learning rate for the length feature; paper: 1
  dense_rate: 0.0    # and for the other dense features; paper: 1
  max_gradient: 2.0  # for one weight in one step; paper: .inf
  extra_weight: -3.0 # for each rule with no link; paper: 0
  cache_size: 20000000
  targets: 50        # retained for each source side
  max_words: 40      # longer pairs are left out; at most 62
  seed: 0
  lookahead: 16
fast_alignment: false # true counts the lexical tables from the aligner's HMMs alone
recount: false       # rules and counts from one more pass, after training; paper: true
singletons: true     # translate with rules that have nonterminals and come from one pair
count_features: true # LogCount, Singleton and SourceSingleton, as in Hiero
sparse: true         # Dense+Sparse; false gives Dense
retuning_rounds: 4   # for Dense+Sparse, from the tuned weights of Dense
