# The settings of `tensorsg train phrase`, with their defaults. ../hiero/config.yaml explains
# fast_alignment, language_model, tuning and weights.
fast_alignment: false
phrase_table: null      # a file in Moses's format, to use in place of extracted pairs
reordering_table: null  # the msd-bidirectional table that goes with it
extraction:
  max_length: 7         # words on each side of a phrase pair
  loose: 4              # unlinked words at its four edges together
language_model: {order: 4}
search:
  pop_limit: 1000       # extensions scored for each stack
  beam: 100             # hypotheses of each stack that are extended
  rule_limit: 20        # translations tried for each source phrase
  distortion_limit: 10  # the longest jump in the source, at most 60; 0 keeps its order
tuning: {method: mert, rounds: 8, k_best: 100, restarts: 4}
weights: {}
