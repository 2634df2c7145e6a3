# Gimpel and Smith's settings where they had no source parser. Give the target as CoNLL-U.
extraction: {max_length: 7, loose: 12}  # Moses does not limit the unlinked words at the edges
language_model: {order: 3}
tuning: {method: mert, k_best: 100}
fine: {features: [TT, S2T], edges: 1000}
fine_tuning: {method: mert, k_best: 200}
