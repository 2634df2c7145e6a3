"""Numba decorators whose cache notices changes in every module that a function is built from."""

import hashlib
import os
import re
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile

from tensorsg.compiler import HelperCompiler, KernelCompiler, LeanCompiler

F = TypeVar("F", bound=Callable[..., Any])

_ROOT = Path(__file__).parent.parent
_IMPORT = re.compile(r"^from (tensorsg[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_COMMON = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def _source(module: str) -> Path:
    path = _ROOT.joinpath(*module.split("."))
    return path / "__init__.py" if path.is_dir() else path.with_suffix(".py")


@cache
def _digest(modules: tuple[str, ...]) -> str:
    """Hash the modules and all that they import from this package with `from ... import`."""
    texts: dict[str, str] = {}
    pending = list(modules)
    while pending:
        module = pending.pop()
        if module in texts or not _source(module).is_file():
            continue
        texts[module] = _source(module).read_text(encoding="utf-8")
        for origin, names in _IMPORT.findall(texts[module]):
            submodules = [f"{origin}.{name}" for name in re.findall(r"\w+", names)]
            pending += [name for name in submodules if _source(name).is_file()] or [origin]
    return hashlib.sha256(repr(sorted(texts.items())).encode()).hexdigest()


class _SourceCache(FunctionCache):
    """Numba's own cache watches one file, so it would serve stale code after an upgrade."""

    def __init__(self, function: Callable[..., Any], about: str, uses: tuple[str, ...]) -> None:
        super().__init__(function)
        self._about = about
        stem = ".".join([self._impl.filename_base, *uses])
        if numba.config.BOUNDSCHECK:
            stem += ".checked"
        self._stem, self._modules = stem, (function.__module__, *uses)

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        return str(sig), codegen.magic_tuple()

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # One index a signature: processes that compile side by side never overwrite each other.
        key = repr(self._index_key(sig, target_context.codegen())).encode()
        self._cache_file = IndexDataCacheFile(
            cache_path=self._cache_path,
            filename_base=f"{self._stem}.{hashlib.sha256(key).hexdigest()[:12]}",
            source_stamp=_digest(self._modules),
        )
        found = super().load_overload(sig, target_context)
        if found is None and self._about and not os.environ.get("TENSORSG_QUIET"):
            message = f"tensorsg: compiling {self._about} for this CPU; the result is cached"
            print(message, file=sys.stderr, flush=True)
        return found


@cache
def _say_once(message: str) -> None:
    print(message, file=sys.stderr)


def kernel(
    about: str = "", *, uses: tuple[str, ...] = (), lean: bool = False, **options: Any
) -> Callable[[F], F]:
    """Compile a function that Python calls, and cache it on disk.

    Args:
        about: What to tell the user while it compiles; nothing if it is quick.
        uses: Modules whose functions it closes over, besides those that its own module imports.
        lean: Whether to neither unroll nor vectorise loops, which halves LLVM's time.
        options: Passed to `numba.njit`.
    """

    def decorate(function: F) -> F:
        compiler = LeanCompiler if lean else KernelCompiler
        dispatcher = numba.njit(**_COMMON, **options, pipeline_class=compiler)(function)
        try:
            dispatcher._cache = _SourceCache(function, about, uses)
        except RuntimeError:
            _say_once("tensorsg: nowhere to cache compiled code; set NUMBA_CACHE_DIR")
        return cast(F, dispatcher)

    return decorate


def _for_kernels(function: F, **options: Any) -> F:
    options |= {"no_cpython_wrapper": True, "_nrt": False, "pipeline_class": HelperCompiler}
    dispatcher = numba.njit(**_COMMON, **options)(function)
    template = dispatcher.get_call_template
    # Numba would compile a copy for each constant that an argument is given.
    dispatcher.get_call_template = lambda args, kws: template(
        tuple(numba.types.unliteral(arg) for arg in args), kws
    )
    return cast(F, dispatcher)


def helper(function: F) -> F:
    """Compile a function for kernels alone to call. It counts no references: it cannot allocate."""
    return _for_kernels(function)


def inline(function: F) -> F:
    """A `helper` that is always inlined, as is any helper that it is the first to call."""
    return _for_kernels(function, forceinline=True)
