# The settings of `tensorsg train dmv`, with their defaults.
iterations: 20     # of EM
max_words: 15      # longer sentences, not counting punctuation, are parsed but not trained on
classes: 30        # word classes to induce for text that has no tags
leaf_tags: [ADP, AUX, CCONJ, DET, PART, SCONJ]  # these take no dependents
root_tags: [VERB]  # the only tags that the concave start allows at the root, if the text has any
