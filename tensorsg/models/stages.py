"""Stages of training that are saved as they finish, so that a run which was killed can resume.

A stage is saved with a digest of everything that it was made from, and is reused only under the
same digest.
"""

import dataclasses
import functools
import hashlib
import itertools
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from tensorsg.data.corpus import Vocabulary
from tensorsg.data.locks import locked
from tensorsg.data.saved import check_model_directory, load_model, save_model
from tensorsg.data.text import InputError, PathLike
from tensorsg.models.hardware import Hardware, is_main_process
from tensorsg.models.progress import say

__all__ = ["Saved", "Stages", "digest", "recipe", "say"]

Saved = tuple[dict[str, Any], dict[str, NDArray[Any]]]
"""What JSON holds, and arrays."""

_KIND, _VERSION = "stage", 1
_SALT = "0.1.0"
"""Fixed, so that a stopped run resumes after an upgrade. A stage that comes to mean something else
needs another name or other inputs."""


def digest(*inputs: Any) -> str:
    """A hash of the contents of arrays, vocabularies, dataclasses, containers and plain values."""
    state = hashlib.sha256()
    pending: list[Any] = [_SALT, inputs]
    while pending:
        item = pending.pop()
        if isinstance(item, np.ndarray):
            state.update(f"{item.dtype}{item.shape}".encode())
            state.update(np.ascontiguousarray(item).reshape(-1).view(np.uint8).data)
        elif isinstance(item, Vocabulary):
            state.update(ascii(item.words).encode())
        elif dataclasses.is_dataclass(item):
            fields = (x for x in dataclasses.fields(item) if x.compare)
            pending.append({x.name: getattr(item, x.name) for x in fields})
        elif isinstance(item, Mapping):
            pending.append(sorted(item.items()))
        elif isinstance(item, list | tuple):
            pending += [*item, len(item)]
        elif item is None or isinstance(item, str | int | float):
            state.update(f"{item!a},".encode())
        else:
            raise TypeError(f"a stage cannot depend on a {type(item).__name__}")
    return state.hexdigest()


class Stages:
    """Saves the stages of a training run as they finish, so that a killed run can resume.

    Args:
        directory: The model's. Stages go into its folder `stages`, and only the main process
            writes.

    Raises:
        InputError: No model can be saved in `directory`.

    Examples:
        >>> import numpy as np
        >>> from tensorsg.models.stages import Stages
        >>> def make():
        ...     print("working")
        ...     return {"size": 3}, {"squares": np.arange(3) ** 2}
        >>> Stages("model").run("squares", 3, make)
        working
        ({'size': 3}, {'squares': array([0, 1, 4])})
        >>> Stages("model").run("squares", 3, make)
        ({'size': 3}, {'squares': array([0, 1, 4])})
    """

    def __init__(self, directory: PathLike) -> None:
        check_model_directory(directory)
        self.directory = Path(directory, "stages")

    def run(self, name: str, inputs: Any, make: Callable[[], Saved]) -> Saved:
        """What `make` returns, now or in an earlier run with the same inputs and library version.

        Args:
            name: The stage's folder. A damaged stage is made again.
            inputs: All that `make` uses: NumPy arrays, dataclasses such as `Bitext`, lists, tuples,
                dicts, strings, Python numbers and None.
            make: Returns a dict that JSON can hold, and a dict of NumPy arrays.

        Raises:
            TypeError: `inputs` holds anything else, such as a tensor or a function.
        """
        key = digest(inputs)
        if (result := self.load(name, key)) is not None:
            say(f"{name}: kept from an earlier run")
            return result
        say(f"{name}: started")
        result = make()
        self.save(name, key, result)
        return result

    def load(self, name: str, key: str) -> Saved | None:
        """None if the stage is missing, damaged, or was saved under another key."""
        try:
            config, arrays = load_model(self.directory / name, _KIND, _VERSION)
        except InputError:
            return None
        return (config["result"], arrays) if config.get("key") == key else None

    def save(self, name: str, key: str, result: Saved) -> None:
        if is_main_process():
            config = {"key": key, "result": result[0]}
            save_model(self.directory / name, _KIND, _VERSION, config, result[1])


Data = TypeVar("Data", contravariant=True)
Config = TypeVar("Config", contravariant=True)


class _Train(Protocol[Data, Config]):
    def __call__(
        self, data: Data, config: Config, directory: PathLike, hardware: Hardware | None = None
    ) -> None: ...


def recipe(train: _Train[Data, Config]) -> _Train[Data, Config]:
    """For a recipe's `train`: claim the hardware, and let runs into one directory take turns.

    A run leaves several models and files that belong together, and reads its own stages back.
    """

    @functools.wraps(train)
    def run(
        data: Data, config: Config, directory: PathLike, hardware: Hardware | None = None
    ) -> None:
        hardware = (hardware or Hardware()).claim().with_float64()
        if not is_main_process():
            return train(data, config, directory, hardware)
        folder = Stages(directory).directory
        new = list(itertools.takewhile(lambda x: not x.exists(), [folder, *folder.parents]))
        try:
            with locked(
                folder, f"waiting for another run that is writing to {directory}", make=True
            ):
                return train(data, config, directory, hardware)
        finally:
            with suppress(OSError):  # only the empty ones go
                for made in new:
                    made.rmdir()

    return run
