# The defaults of `tensorsg train sccm`. It also takes the system's settings in ../phrase/config.yaml.
model:
  classes: 20 # induced for a language that has no tags
  contexts: tags # or words
  prune: true # leave out the bispans that violate a sure link
  confidence: 0.5 # the least posterior of a sure link, when the aligner gives the links
  max_spans: 30000 # a pair with more gets no tree, and keeps its starting links
  threshold: 0.9 # the share of the sampled trees that a new link must exceed
  lexical: 8.0 # the power of the aligner's lexical ratio in a word pair's base; the paper has 0
sampler:
  sweeps: 50 # raise it to continue a finished run
  burn_in: 3 # sweeps whose trees give no links
  batch: 1 # exact; more pairs at once is approximate, and runs on any hardware
  seed: 0
reverse_links: null # a file with the other direction of --links
fast_alignment: false # train the aligner's HMMs alone
