"""A tiny BERT for the synthetic languages, in which a word and its translation look alike."""

import string

import pytest
import torch

from tensorsg.models.aligner.synthetic import generate

POSITIONS = 40


def build(directory, seed=0):
    transformers = pytest.importorskip("transformers")
    # The only words of over four letters in the target are compounds.
    pairs = {(e[i], f[p]) for e, f, links in generate(300) for i, p in links if len(f[p]) <= 4}
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *sorted({x for y in pairs for x in y})]
    words += [x for x in string.ascii_letters + "[]" if x not in words]
    words += [f"##{x}" for x in words[5:]]
    ids = {word: k for k, word in enumerate(words)}
    torch.manual_seed(seed)
    config = transformers.BertConfig(
        vocab_size=len(words),
        hidden_size=64,
        num_hidden_layers=3,
        num_attention_heads=2,
        intermediate_size=32,
        max_position_embeddings=POSITIONS,
    )
    model = transformers.BertModel(config)
    vectors = model.embeddings.word_embeddings.weight.detach().normal_(std=0.05)
    for e, f in sorted(pairs):
        vectors[ids[f]] = vectors[ids[f"##{f}"]] = vectors[ids[e]].clone()
    model.save_pretrained(directory)
    (directory / "vocab.txt").write_text("\n".join(words) + "\n")
    (directory / "tokenizer_config.json").write_text('{"do_lower_case": false}')
    return directory
