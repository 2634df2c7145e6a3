# The paper's model and chain. Give GIZA++'s forward links as --links, and the others as reverse_links.
model: {contexts: words, lexical: 0}
sampler: {sweeps: 200}
extraction: {loose: 12}  # Moses does not limit the unlinked words at the edges
