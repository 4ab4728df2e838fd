"""Compiles loops over records with Numba, for work in which each record depends on the one before it.

Such a loop reads like the rule that it implements, and gives the same result however its input is cut into batches.
Numba's cache notices changes to one file only, so its entries are named after that file and all that it imports.
"""

import logging
import re
from collections.abc import Callable
from functools import cache, cached_property
from hashlib import blake2b
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.extending import register_jitable

log = logging.getLogger(__name__)

Function = TypeVar("Function", bound=Callable[..., Any])

_ALL: list["Compiled"] = []
_PACKAGE = Path(__file__).parent.parent
_IMPORT = re.compile(r"^from (monitor[\w.]*) import (\([^)]*|.*)", re.MULTILINE)


def array(dtype: Any, dimensions: int = 1) -> Any:
    """The type of a writable array argument with any strides. A structured ``dtype`` gives named fields."""
    return numba.types.Array(numba.from_dtype(np.dtype(dtype)), dimensions, "A")


def rows_of(dtype: Any) -> Any:
    """The type of a writable matrix without gaps in its rows, so that a loop along one can use vector instructions."""
    return numba.types.Array(numba.from_dtype(np.dtype(dtype)), 2, "C")


def scalar(dtype: Any) -> Any:
    return numba.from_dtype(np.dtype(dtype))


@cache
def _imports(path: Path) -> list[Path]:
    """The files of this package that one of them imports from."""
    found = []
    for module, names in _IMPORT.findall(path.read_text(encoding="utf-8")):
        base = _PACKAGE.joinpath(*module.split(".")[1:])
        found += [
            base.with_suffix(".py"),
            base / "__init__.py",
            *(base / f"{name}.py" for name in re.findall(r"\w+", names)),
        ]
    return [candidate for candidate in found if candidate.is_file()]


@cache
def _digest(path: Path) -> str:
    """Of a source file, and of all that it imports, however indirectly."""
    sources = [path]
    for source in sources:
        sources += [imported for imported in dict.fromkeys(_imports(source)) if imported not in sources]
    return blake2b(b"".join(source.read_bytes() for source in sources), digest_size=4).hexdigest()


class Compiled:
    """A function with fixed argument types, so that it is compiled once and never again in mid-stream."""

    def __init__(self, function: Callable[..., Any], argument_types: tuple[Any, ...]) -> None:
        self._function = function
        self._argument_types = argument_types
        self.__doc__ = function.__doc__

    @cached_property
    def machine_code(self) -> Any:
        self._function.__qualname__ += f"_{_digest(Path(self._function.__code__.co_filename))}"
        try:
            return self._compile(cache=True)
        except Exception as error:  # the cache holds pickles, and a damaged one may raise anything
            log.debug("The cache of %s is of no use: %r", self._function.__name__, error)
        try:
            FunctionCache(self._function).flush()
            return self._compile(cache=True)
        except (RuntimeError, OSError):  # no directory for the cache is writable
            return self._compile(cache=False)

    def _compile(self, cache: bool) -> Any:
        return numba.njit([self._argument_types], cache=cache, nogil=True, error_model="numpy")(self._function)

    def __call__(self, *arguments: Any) -> Any:
        return self.machine_code(*arguments)


def compiled(*argument_types: Any) -> Callable[[Callable[..., Any]], Compiled]:
    """Decorates a function. Each type comes from ``array``, ``rows_of`` or ``scalar``."""

    def decorate(function: Callable[..., Any]) -> Compiled:
        _ALL.append(Compiled(function, argument_types))
        return _ALL[-1]

    return decorate


def inlined(function: Function) -> Function:
    """Decorates a helper that compiled functions call. It stays an ordinary function for other callers."""
    return register_jitable(error_model="numpy")(function)


def compile_all() -> None:
    """Compiles what has been imported, or loads it from the cache. Left to its first use, that would stall scoring."""
    said = False
    for function in _ALL:
        if function.machine_code.stats.cache_misses and not said:
            log.info("Compiling for this processor, which takes about half a minute. Later starts skip this.")
            said = True
