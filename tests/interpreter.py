"""Triton's interpreter, with programs in shuffled order and less time spent on its bookkeeping."""

import dataclasses
import random

from triton.language import core
from triton.runtime import interpreter

from tensorsg.kernels.gpu import launches

_remembered = {}


def _remember(monkeypatch, kind, key):
    """Build an object of this class once for each key, and copy its attributes after that."""
    build = kind.__init__

    def copy(self, *args):
        which = (kind, key(*args))
        if which not in _remembered:
            build(self, *args)
            _remembered[which] = dict(vars(self))
        vars(self).update(_remembered[which])
        if kind is core.tensor:
            self.handle = args[0]

    monkeypatch.setattr(kind, "__init__", copy)


def _numpy_dtype(dtype, find=interpreter._get_np_dtype):
    if dtype.name not in _remembered:
        _remembered[dtype.name] = find(dtype)
    return _remembered[dtype.name]


def prepare(monkeypatch, stretch):
    builder, patch_language = interpreter.interpreter_builder, interpreter._patch_lang
    order, set_program, launch, patched = [], builder.set_grid_idx, launches.launch, set()

    def patch_once_a_launch(function):
        """The interpreter patches the language anew at every call of a library function."""
        if function.__module__ not in patched:
            patched.add(function.__module__)
            return patch_language(function)

    def shuffled(kernel, grid, *args, **constants):
        order[:] = [random.sample(range(size), size) for size in (*grid, 1)[:2]]
        patched.clear()
        launch(kernel, grid, *args, **constants)

    monkeypatch.setattr(launches, "launch", shuffled)
    monkeypatch.setattr(launches, "INTERPRETED", stretch)
    monkeypatch.setattr(
        builder, "set_grid_idx", lambda x, y, z: set_program(order[0][x], order[1][y], z)
    )
    monkeypatch.setattr(interpreter, "_patch_lang", patch_once_a_launch)
    monkeypatch.setattr(interpreter, "_get_np_dtype", _numpy_dtype)
    _remember(monkeypatch, core.tensor, lambda handle, dtype: dtype.name)
    _remember(monkeypatch, core.block_type, lambda dtype, shape: (dtype.name, *map(int, shape)))
    # Without Triton's debug mode these checks report nothing, and they triple the run time.
    options = dataclasses.replace(builder.options, sanitize_overflow=False)
    monkeypatch.setattr(builder, "options", options)
