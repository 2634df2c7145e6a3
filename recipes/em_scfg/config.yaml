# The defaults of `tensorsg train em-scfg`, beyond those of ../hiero/config.yaml.
em:
  iterations: 5
  rules: abstract  # re-estimate those with nonterminals, as the paper does; or all
  prior: 0         # above 0, VB with a symmetric Dirichlet prior of this concentration.
                   # Of 0.01, 0.1, 1 and 3, the last is best on Tanaka's development set.
  floor: 1.0e-5    # the decoder sees no probability lowered past this; EM itself has no floor
  max_words: 80    # pairs with a longer side are left out, and counted
  memory_mb: 1000  # Forests are built once, and stay on the device, where a GPU adds its plan of
                   # each. Those beyond this much in a process go to DIR/stages/forests.
  glue: true       # biparse as the decoder parses; false is the paper's way, with X rules alone
retuning_rounds: 3 # after each iteration, from the baseline's weights
