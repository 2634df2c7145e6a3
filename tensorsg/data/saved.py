"""Saved models: a JSON manifest and a safetensors file, in a directory that may hold other things.

The arrays' file is named after its checksum, and the manifest names that file. Replacing the
manifest therefore switches from one whole model to the next in a single step. The manifest has a
checksum too, because its word lists and settings must fit the arrays. Writers take turns;
readers need no lock.
"""

import json
import os
import re
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import safetensors.numpy
from numpy.typing import NDArray

from tensorsg.data.locks import LOCK, locked
from tensorsg.data.text import InputError, PathLike, check_output, replacing

MANIFEST = "tensorsg.json"
_ARRAYS = re.compile(r"tensorsg-[0-9a-f]{8}\.safetensors")
_CHECKED = ("kind", "version", "arrays", "config")

T = TypeVar("T")
_Saved = tuple[dict[str, Any], dict[str, NDArray[Any]]]


def is_model_file(name: str) -> bool:
    return name == MANIFEST or _ARRAYS.fullmatch(name) is not None


def check_model_directory(directory: PathLike, kind: str | None = None) -> None:
    """Raise now if `save_model` could not write a model of this kind there. It changes nothing."""
    path = Path(directory)
    try:
        earlier: str | None = model_kind(path)
    except (InputError, OSError):
        earlier = kind
    if kind not in (None, earlier):
        raise InputError(
            f"{path} holds a model of kind {earlier!r}, which one of kind {kind!r} would destroy; "
            "choose another directory"
        )
    existing = next(x for x in (path, *path.absolute().parents) if os.path.lexists(x))
    if not existing.is_dir():
        raise InputError(f"cannot save a model in {path}: {existing} is not a directory")
    try:
        check_output(existing / (MANIFEST if existing == path else f"{MANIFEST}.probe"))
    except InputError as error:
        reason = str(error).rpartition(": ")[2]
        raise InputError(f"cannot save a model in {path}: {reason}") from None


def save_model(
    directory: PathLike,
    kind: str,
    version: int,
    config: Mapping[str, Any],
    arrays: Mapping[str, NDArray[Any]],
) -> None:
    """Save a model, or leave the earlier one as it was. `config` holds whatever JSON can."""
    check_model_directory(directory, kind)
    path = Path(directory)
    path.mkdir(parents=True, exist_ok=True)
    data = safetensors.numpy.save({k: np.asarray(x, order="C") for k, x in arrays.items()})
    name = _arrays_name(data)
    manifest = {"kind": kind, "version": version, "arrays": name, "config": dict(config)}
    manifest["checksum"] = _checksum(json.loads(json.dumps(manifest)))
    text = json.dumps(manifest, ensure_ascii=False) + "\n"
    with locked(path) as is_alone:
        check_model_directory(directory, kind)  # another kind may have got there first
        earlier, is_new = _named_arrays(path), not (path / name).exists()
        with replacing(path / name) as partial:
            partial.write_bytes(data)
        try:
            with replacing(path / MANIFEST) as partial:
                partial.write_text(text, encoding="utf-8")
        except OSError:
            if is_new:
                (path / name).unlink()
            raise
        # With no lock, any other arrays may be those of a model that is being saved.
        unused = set(os.listdir(path) if is_alone else [earlier]) - {name, _named_arrays(path)}
        for file in filter(_ARRAYS.fullmatch, unused):
            (path / file).unlink(missing_ok=True)


def _named_arrays(path: Path) -> str:
    try:
        return str(_manifest(path).get("arrays"))
    except (InputError, OSError):
        return ""


def model_kind(directory: PathLike) -> str:
    return _manifest(Path(directory))["kind"]


def load_model(
    directory: PathLike,
    kind: str,
    version: int,
    upgrades: Mapping[int, Callable[..., _Saved]] | None = None,
) -> _Saved:
    """The config and the arrays of a model of this kind, in this format version.

    `upgrades[v](config, arrays)` turns version `v` into `v + 1`. Whoever raises a model's version
    must add one, so that earlier models still load. Only a cache may do without.
    """
    path = Path(directory)
    manifest = _manifest(path)
    if manifest["kind"] != kind:
        raise InputError(f"{path} holds a model of kind {manifest['kind']!r}; {kind!r} is needed")
    if manifest["version"] > version:
        raise InputError(
            f"the model in {path} has format version {manifest['version']}, and this tensorsg "
            f"reads up to version {version}; upgrade tensorsg"
        )
    upgrades, steps = upgrades or {}, range(manifest["version"], version)
    if not all(step in upgrades for step in steps):
        raise _damaged(path, f"format version {manifest['version']} is unknown")
    name = manifest.get("arrays")
    if not isinstance(name, str) or not _ARRAYS.fullmatch(name):
        raise _damaged(path, f"{MANIFEST} has no valid 'arrays'")
    try:
        data = (path / name).read_bytes()
    except FileNotFoundError:
        if _named_arrays(path) != name or (path / name).exists():  # it was saved again just now
            return load_model(directory, kind, version, upgrades)
        raise _damaged(path, f"{name} is missing") from None
    if _arrays_name(data) != name:
        raise _damaged(path, f"{name} was cut short or changed")
    # The first models have no checksum.
    if "checksum" in manifest and manifest["checksum"] != _checksum(manifest):
        raise _damaged(path, f"{MANIFEST} was changed after it was saved")
    try:
        saved = manifest["config"], safetensors.numpy.load(data)
    except (safetensors.SafetensorError, KeyError, ValueError) as error:
        raise _damaged(path, f"{name} cannot be read ({error})") from None
    for step in steps:
        saved = upgrades[step](*saved)
    return saved


def load_nested(directory: PathLike, load: Callable[[], T]) -> T:
    """What `load` reads of one save of a model with others inside it.

    Its writer holds the lock, and saves the outer model last. An idle directory is not written to.
    """
    path = Path(directory)
    before = _named_arrays(path)
    if not (path / LOCK).exists():
        result = load()
        if not (path / LOCK).exists() and _named_arrays(path) == before:
            return result
    with locked(path):
        return load()


@contextmanager
def unpacking(directory: PathLike) -> Iterator[None]:
    """Around code that builds a model from what was loaded: what does not fit is damage."""
    try:
        yield
    except (KeyError, TypeError, ValueError) as error:
        raise _damaged(Path(directory), repr(error)) from None


def _checksum(manifest: Mapping[str, Any]) -> str:
    """Of the values, whatever the file's encoding, spacing and order of keys."""
    text = json.dumps([manifest[field] for field in _CHECKED], sort_keys=True)
    return f"{zlib.crc32(text.encode()):08x}"


def _arrays_name(data: bytes) -> str:
    return f"tensorsg-{zlib.crc32(data):08x}.safetensors"


def _damaged(path: Path, cause: str) -> InputError:
    return InputError(f"the model in {path} is damaged: {cause}; restore it from a copy")


def _manifest(path: Path) -> dict[str, Any]:
    if not path.is_dir():
        cause = "give the model's directory, not a file" if path.exists() else "no such directory"
        raise InputError(f"cannot load a model from {path}: {cause}")
    try:
        manifest = json.loads((path / MANIFEST).read_bytes())
    except FileNotFoundError:
        raise InputError(f"{path} holds no saved model: it has no {MANIFEST}") from None
    except (RecursionError, ValueError) as error:
        raise _damaged(path, f"{MANIFEST} is not JSON ({error})") from None
    for field, expected in {"kind": str, "version": int, "config": dict}.items():
        if not isinstance(manifest, dict) or not isinstance(manifest.get(field), expected):
            raise _damaged(path, f"{MANIFEST} has no valid {field!r}")
    return manifest
