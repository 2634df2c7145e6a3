"""A pretrained encoder, through `transformers`: a vector for each piece of each word."""

import os
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from tensorsg.data.batching import length_batches
from tensorsg.data.text import InputError, PathLike

TUNED_LAYERS, RANK = 4, 8
"""Fine-tuning adds a matrix of this rank to each linear map of the top layers (Hu et al. 2022)."""
_POSITIONS = 512
_WORD_PIECES, _SENTENCE_PIECES = 24, 4000
"""A word keeps only its first pieces: at most this many, and its share of the sentence's."""
_BATCH_PIECES = {"cpu": 640, "cuda": 16_384}


class Identity(NamedTuple):
    """What a saved model needs to find its encoder again."""

    name: str
    layer: int | None = None
    revision: str | None = None
    checksum: str | None = None
    """Of a sample of the weights, since a directory has no revision."""


class States(NamedTuple):
    """Of one sentence."""

    vectors: Tensor
    """`[pieces, width]`, with the special tokens at both ends."""
    words: Tensor
    """`[pieces]`: the word that each piece belongs to, or -1. Every word has one or more."""


class Encoder(nn.Module):
    """The lower layers of a pretrained model, which stay frozen, and adapters on the last few."""

    def __init__(self, wanted: Identity) -> None:
        super().__init__()
        self.tokenizer, self.model, self.identity = _load(wanted)
        self.adapters = nn.ParameterList()
        framed = self.tokenizer("a", return_special_tokens_mask=True)
        ids, own = framed["input_ids"], np.flatnonzero(np.equal(framed["special_tokens_mask"], 0))
        self.opening, self.closing = ids[: own[0]], ids[own[-1] + 1 :]
        # RoBERTa's first two positions are not for text. XLNet's -1 means that it has no limit.
        positions = getattr(self.model.config, "max_position_embeddings", -1)
        positions = (positions if positions > 0 else _POSITIONS) - 2
        self.window = min(positions, _POSITIONS) - len(self.opening + self.closing)

    def adapt(self) -> None:
        """Add the adapters, which change nothing until they are trained."""
        from transformers.pytorch_utils import Conv1D

        stacks = (x for x in self.model.modules() if isinstance(x, nn.ModuleList))
        top = next(stacks, nn.ModuleList([self.model]))[-TUNED_LAYERS:]
        random = torch.Generator().manual_seed(0)
        for linear in (x for x in top.modules() if isinstance(x, nn.Linear | Conv1D)):
            # GPT-2's Conv1D is a linear map whose weight is transposed.
            weight: Any = linear.weight
            inputs, outputs = weight.shape if isinstance(linear, Conv1D) else weight.T.shape
            down, up = torch.randn(inputs, RANK, generator=random), torch.zeros(RANK, outputs)
            self.adapters.extend([down * inputs**-0.5, up])
            linear.register_forward_hook(partial(self._adapted, len(self.adapters) - 2))
        self.adapters.to(self.model.device)

    def _adapted(self, k: int, _: nn.Module, inputs: tuple[Tensor], output: Tensor) -> Tensor:
        return output + inputs[0] @ self.adapters[k] @ self.adapters[k + 1]

    def forward(self, sentences: Sequence[Sequence[str]]) -> list[States]:
        """A sentence past the model's positions is read in windows that overlap by half, and each
        piece takes its vector from the window in whose middle it stands."""
        windows: list[list[int]] = []
        kept: list[list[tuple[int, slice]]] = []  # for each sentence, the parts of its windows
        owners = []
        for pieces in self._pieces(sentences):
            ids = [piece for word in pieces for piece in word]
            words = np.repeat(np.arange(len(pieces)), list(map(len, pieces)))
            owners.append(np.pad(words, (len(self.opening), len(self.closing)), constant_values=-1))
            starts = [*range(0, len(ids) - self.window, self.window // 2)]
            starts.append(max(len(ids) - self.window, 0))
            seams = [(a + b + self.window) // 2 + len(self.opening) for a, b in pairwise(starts)]
            kept.append([])
            for start, (first, end) in zip(
                starts, pairwise([0, *seams, len(owners[-1])]), strict=True
            ):
                kept[-1].append((len(windows), slice(first - start, end - start)))
                windows.append(self.opening + ids[start : start + self.window] + self.closing)
        states, device = self._states(windows), self.model.device
        return [
            States(
                torch.cat([states[k][part] for k, part in parts]), torch.from_numpy(x).to(device)
            )
            for parts, x in zip(kept, owners, strict=True)
        ]

    def _pieces(self, sentences: Sequence[Sequence[str]]) -> Iterator[list[list[int]]]:
        """A word is cut as it is after another one, since not every tokenizer can be told to add
        the space before it. One that the tokenizer drops stands as an unknown one. One that spells
        a special token is plain text, or unknown where that token is a piece too, as in XLM-R."""
        words = list(dict.fromkeys(word for sentence in sentences for word in sentence))
        texts = ["a", *("a " + word[:500].encode(errors="replace").decode() for word in words)]
        before, *found = self.tokenizer(texts, add_special_tokens=False, verbose=False)["input_ids"]
        unknown, special = self.tokenizer.unk_token_id or 0, set(self.tokenizer.all_special_ids)
        ids = {
            word: [unknown if x in special else x for x in pieces[len(before) :]] or [unknown]
            for word, pieces in zip(words, found, strict=True)
        }
        for sentence in sentences:
            most = min(_WORD_PIECES, _SENTENCE_PIECES // len(sentence))
            yield [ids[word][:most] for word in sentence]

    def _states(self, windows: list[list[int]]) -> dict[int, Tensor]:
        device, lengths = self.model.device, np.array(list(map(len, windows)))
        states: dict[int, Tensor] = {}
        for which in length_batches(
            lengths, lengths, _BATCH_PIECES[device.type], cost=lambda n, _: n
        ):
            rows = [torch.tensor(windows[k]) for k in which]
            ids = pad_sequence(rows, True, self.tokenizer.pad_token_id or 0)
            live = torch.arange(ids.shape[1]) < torch.from_numpy(lengths[which, None])
            found = self.model(input_ids=ids.to(device), attention_mask=live.long().to(device))
            states.update(zip(which.tolist(), found.last_hidden_state, strict=True))
        return states


def located(name: PathLike) -> str:
    """A directory is named in full, so that a saved model finds it from anywhere."""
    return os.path.abspath(name) if os.path.isdir(name) else os.fspath(name)


def _load(wanted: Identity) -> tuple[Any, Any, Identity]:
    try:
        import transformers
    except ImportError:
        raise InputError(
            "an encoder needs the package transformers: pip install 'tensorsg[encoders]'"
        ) from None
    # The cache comes first: it needs no network, and asking the hub takes seconds.
    for is_local in (True, False):
        try:
            with _quiet(transformers.logging, bars=not is_local):
                return _from_pretrained(transformers, wanted, is_local)
        except InputError:
            raise
        except Exception as error:  # transformers, the hub and the file formats each have their own
            cause = str(error).strip().partition("\n")[0]
            if os.path.isabs(wanted.name):
                break
    if "trust_remote_code" in cause or "custom code" in cause:
        cause = "it needs code of its own, which tensorsg never runs"
    raise InputError(
        f"cannot load the encoder {wanted.name!r}, which must be a model's directory, or its name "
        f"on the Hugging Face hub (the first use needs a network): {cause}"
    )


def _from_pretrained(library: Any, wanted: Identity, is_local: bool) -> tuple[Any, Any, Identity]:
    name = wanted.name
    place = {"revision": wanted.revision, "local_files_only": is_local}
    options = place | {"trust_remote_code": False}
    config = library.AutoConfig.from_pretrained(name, **options)
    layers, revision = config.num_hidden_layers, None
    if not os.path.isdir(name):  # the cache names each snapshot's folder after its commit
        found = library.utils.cached_file(name, "config.json", **place)
        revision = os.path.basename(os.path.dirname(found))
    layer = round(2 * layers / 3) if wanted.layer is None else wanted.layer
    if layer not in range(1, layers + 1):
        raise InputError(f"the encoder {name!r} has layers 1 to {layers}, and no layer {layer!r}")
    # A model that ends in a norm, such as T5, then applies it to this layer.
    config.num_hidden_layers = layer
    if hasattr(config, "encoder_layers"):  # in transformers 4, BART's family reads only this
        config.encoder_layers = layer
    config.dtype = "float32"  # or transformers 5 would round the weights to the type named here
    tokenizer = library.AutoTokenizer.from_pretrained(name, split_special_tokens=True, **options)
    if len(tokenizer) <= len(tokenizer.all_special_ids):  # transformers makes up an empty one
        raise OSError("it has no tokenizer")
    model, report = library.AutoModel.from_pretrained(
        name, config=config, output_loading_info=True, **options
    )
    missing = sorted(x for x in report["missing_keys"] if "pooler" not in x)
    if hasattr(model, "encoder") and hasattr(model, "decoder"):  # some are saved without the latter
        model, missing = model.encoder, [x for x in missing if not x.startswith("decoder.")]
    if missing:
        raise InputError(f"the encoder {name!r} lacks weights, such as {missing[0]}")
    model = model.float().requires_grad_(False).eval()
    model(input_ids=torch.tensor([tokenizer("a b")["input_ids"]]))  # some need more than text
    checksum = _checksum(model)
    if wanted.checksum not in (None, checksum):
        raise InputError(f"the encoder {name!r} is not the one that the model was trained with")
    return tokenizer, model, Identity(name, layer, revision, checksum)


def _checksum(model: nn.Module) -> str:
    """Of the start of each matrix, in no order: names differ between versions of transformers."""
    matrices = (x for name, x in model.named_parameters() if x.ndim > 1 and "pooler" not in name)
    starts = (x.detach().flatten()[:4096].numpy().tobytes() for x in matrices)
    return f"{sum(map(zlib.crc32, starts)) % 2**32:08x}"


@contextmanager
def _quiet(logging: Any, bars: bool) -> Iterator[None]:
    """Or every run would list the layers that it leaves out."""
    verbosity, had_bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    if had_bars and not bars:
        logging.disable_progress_bar()
    try:
        yield
    finally:
        logging.set_verbosity(verbosity)
        if had_bars and not bars:
            logging.enable_progress_bar()
