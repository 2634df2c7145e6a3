# Xiao et al.'s settings, but for the biparser's extra beams, which keep their defaults.
biparsing: {p: 1.0}
training:
  batch_size: 1
  lookahead: 1
  length_rate: 1.0
  dense_rate: 1.0
  max_gradient: .inf
  extra_weight: 0.0
fast_alignment: false
recount: true
singletons: false
count_features: false
tuning: {method: mert}
