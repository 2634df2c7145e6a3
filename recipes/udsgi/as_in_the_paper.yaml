# Xiao et al.'s pruning, counts, features and tuning. The biparser keeps its extra beams, and
# `training` its defaults: with the paper's rates, a lexical weight turns negative on Tanaka.
biparsing: {p: 1.0}
recount: true
singletons: false
count_features: false
tuning: {method: mert}
