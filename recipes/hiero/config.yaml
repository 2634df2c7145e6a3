# The settings of `tensorsg train hiero`, with their defaults.
fast_alignment: false   # without --links, align by the HMMs alone, as `align --fast` does
grammar: null           # a file in cdec's format, to use in place of extracted rules
weights_file: null      # cdec's weights, in its units, to start from in place of the defaults
extraction:
  max_length: 10        # words on each side of an initial phrase pair
  max_symbols: 5        # words and nonterminals on a rule's source side
  max_nonterminals: 2   # 0 gives a table of phrase pairs
  loose: 4              # unlinked words at the edges of an initial phrase pair; Chiang: 0
  count_features: true  # add LogCount, Singleton and SourceSingleton; Chiang: false
language_model:
  order: 4              # of the Kneser-Ney model of the training targets
  arpa: null            # an ARPA file to use in its place
parsing:
  start: null           # the labels that may be at the top of a derivation; null for all
  glue: true            # allow several derivations side by side, in order
  pass_through: true    # copy each word that has no rule of its own
  max_span: 15          # source words under one of the grammar's rules; null for no limit
search:
  pop_limit: 200        # candidates that cube pruning takes for each span and label
  rule_limit: 100       # rules tried for each source side
tuning:
  method: risk          # or mert
  rounds: 8             # the most times that the weights are optimised
  k_best: 100           # translations of each sentence that a round adds to the pool
  restarts: 4           # MERT's random starting points in each round
  seed: 0               # for MERT's starting points and directions
# Changes to the weights that tuning starts from, such as {Glue: -2}. They are 0 but for: EgivenF 0.4,
# FgivenE 0.45, LexEgivenF 0.2, LexFgivenE 0.3, Singleton -0.5, Glue -1, PassThrough -3, WordPenalty 1.5,
# LanguageModel 1. The features of cdec's extractor start at: EgivenFCoherent -0.9, MaxLexFgivenE -0.7,
# MaxLexEgivenF -0.45, IsSingletonFE -0.5, and 0 for SampleCountF, CountEF and IsSingletonF.
weights: {}
