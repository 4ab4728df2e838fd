"""The files that commands write."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TextIO

from monitor.errors import InputError


@contextmanager
def writing_to(path: Path) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None


@contextmanager
def output_file(path: Path, inputs: Sequence[Path]) -> Iterator[TextIO]:
    """A file that replaces ``path`` only once it is complete."""
    if path.resolve() in {own.resolve() for own in inputs}:
        raise InputError(f"{path} is one of the input files, and would be overwritten.")
    direct = path.is_symlink() or (path.exists() and not path.is_file())  # such as /dev/stdout
    partial = path if direct else path.with_name(f".{path.name}.{os.getpid()}")
    with writing_to(path), ExitStack() as stack:
        file = stack.enter_context(partial.open("w", encoding="utf-8", newline=""))
        if not direct:
            stack.callback(partial.unlink, missing_ok=True)
        yield file
        file.flush()
        if not direct:
            partial.replace(path)
