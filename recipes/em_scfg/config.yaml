# The defaults of `tensorsg train em-scfg`, beyond those of ../hiero/config.yaml.
em:
  iterations: 5
  rules: abstract
  prior: 0
  floor: 1.0e-5
  max_words: 80
  memory_mb: 1000
  glue: true
retuning_rounds: 3
