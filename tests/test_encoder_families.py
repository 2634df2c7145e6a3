"""Tiny encoders of other families than BERT's, against what `transformers` itself gives."""

import json

import pytest
import torch

from tensorsg.data.text import InputError
from tensorsg.models.aligner.encoder import Encoder, Identity

transformers = pytest.importorskip("transformers")
tokenizers = pytest.importorskip("tokenizers")

SPECIAL = {"pad_token": "<pad>", "unk_token": "<unk>", "eos_token": "</s>"}
PIECES = [*SPECIAL.values(), *"▁ ▁a ▁b ▁c a b c".split()]
BERT = {"hidden_size": 16, "num_hidden_layers": 3, "num_attention_heads": 2, "intermediate_size": 8}
MARIAN = {"d_model": 16, "encoder_layers": 3, "decoder_layers": 1, "decoder_start_token_id": 0}
MARIAN |= {"encoder_ffn_dim": 8, "decoder_ffn_dim": 8}
T5 = {"d_model": 16, "d_kv": 8, "d_ff": 8, "num_layers": 3, "num_heads": 2}
GPT2 = {"n_embd": 16, "n_layer": 3, "n_head": 2}
XLNET = {"d_model": 16, "n_layer": 3, "n_head": 2, "d_inner": 8}


def saved(directory, kind="BertModel", sizes=BERT):
    """With a tokenizer like XLM-R's: a space is part of the next piece, and the special tokens are
    pieces too. Like Qwen's, it adds no space before a text."""
    torch.manual_seed(0)
    family = getattr(transformers, kind)
    model = family(family.config_class(vocab_size=len(PIECES), pad_token_id=0, **sizes)).eval()
    model.save_pretrained(directory)
    tokenizer = tokenizers.Tokenizer(tokenizers.models.Unigram([(x, -1.0) for x in PIECES], 1))
    tokenizer.normalizer = tokenizers.normalizers.Replace(" ", "▁")
    fast = transformers.PreTrainedTokenizerFast(tokenizer_object=tokenizer, **SPECIAL)
    fast.save_pretrained(directory)
    return model


def read(directory, *words):
    encoder = Encoder(Identity(str(directory), 2))
    return encoder([words, ["c"] * 6])[0].vectors


def second_layer(model, pieces):
    ids = torch.tensor([[PIECES.index(x) for x in pieces.split()]])
    return model(input_ids=ids, output_hidden_states=True).hidden_states[2][0]


def test_a_word_has_the_pieces_of_running_text_and_never_a_special_token(tmp_path):
    model = saved(tmp_path)
    torch.testing.assert_close(read(tmp_path, "a", "bc"), second_layer(model, "▁a ▁b c"))
    expected = second_layer(model, "▁ <unk> ▁b <unk>")
    torch.testing.assert_close(read(tmp_path, "</s>", "b<pad>"), expected)


@pytest.mark.parametrize(
    ("kind", "sizes"),
    [("MarianModel", MARIAN), ("T5EncoderModel", T5), ("GPT2Model", GPT2), ("XLNetModel", XLNET)],
)
def test_each_family_gives_the_layer_that_was_asked_for_and_can_be_tuned(tmp_path, kind, sizes):
    model = saved(tmp_path, kind, sizes)
    model = model.encoder if kind in ("MarianModel", "T5EncoderModel") else model
    last_norm = getattr(model, "final_layer_norm", getattr(model, "ln_f", torch.nn.Identity()))
    expected = last_norm(second_layer(model, "▁a ▁b ▁c"))
    torch.testing.assert_close(read(tmp_path, *"abc"), expected)
    encoder = Encoder(Identity(str(tmp_path), 2))
    encoder.adapt()
    encoder([["a", "b"]])[0].vectors[0, 0].backward()
    assert encoder.adapters[1].grad.any()


def test_weights_are_not_rounded_to_the_type_that_the_config_names(tmp_path):
    model, path = saved(tmp_path), tmp_path / "config.json"
    config = json.loads(path.read_text())
    path.write_text(json.dumps(config | {x: "bfloat16" for x in config if x.endswith("dtype")}))
    torch.testing.assert_close(read(tmp_path, "a", "b"), second_layer(model, "▁a ▁b"))


def test_a_model_that_needs_more_than_text_is_refused_when_it_is_loaded(tmp_path):
    saved(tmp_path, "XmodModel")
    with pytest.raises(InputError, match=r"cannot load the encoder.*language"):
        Encoder(Identity(str(tmp_path)))
