# The defaults of `tensorsg train bootstrap`. ../hiero/config.yaml has the decoder's and the tuner's.
schedule: fstg_ltg_itg # chosen among the paper's by BLEU on Tanaka's dev set
induction:
  iterations: { fstg: 5, chunk: 5, split: 10, ltg: 5, itg: 5 } # of EM, after each kind of step
  pseudo_counts: # of the Dirichlets that split a symbol, by its side of a rule
    nonterminal_left: 1000
    nonterminal_right: 1000
    preterminal_left: 0.5
    preterminal_right: 1000
  alpha: 0.5 # the share of a promoted preterminal's mass that stays with its biterminals
  chunk_threshold: 0.01 # the least posterior at which two adjacent bitokens make a chunk
  min_count: 1.0e-9 # each iteration drops the biterminals with no higher an expected count; 0 keeps all that have any
  exact_symbols: 2 # an ITG with more symbols is pruned
  prune_threshold: 0.001 # the least coarse posterior of a bispan that pruning keeps
  max_words: 40 # training leaves out pairs with a longer side
  seed: 0 # for splitting
rules: # what the decoder gets
  symbols: 4 # a grammar with more is projected onto one nonterminal and one preterminal
  min_count: 0.01 # the least smoothed expected count of a biterminal
  insertions: 20 # how many biterminals with no source words
