# Huang and Zhou's settings. Their baseline is iteration 0.
# Their phrase pairs may have unlinked words at the edges, and there are nine features.
extraction: {loose: 4, count_features: false}
tuning: {method: mert}
em: {iterations: 10, glue: false}
