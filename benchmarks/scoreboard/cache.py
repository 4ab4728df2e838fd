"""Keeps each result in a folder that is named after the digest of all that it depends on."""

import fcntl
import pickle
import shutil
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import TypeVar

import pandas as pd

from benchmarks.locations import ROOT
from benchmarks.scoreboard.digests import digest, imported_files

Result = TypeVar("Result")
Tables = Iterator[tuple[str, pd.DataFrame]]  # each with the name of its file, less the extension


@dataclass(frozen=True)
class Cache:
    """Any folder in it may be deleted between runs. Several threads and processes may share it."""

    root: Path

    def folder(self, name: str, fill: Callable[[Path], object]) -> Path:
        """``fill`` is called only if the folder is not there yet. If it raises, nothing is kept."""
        folder = self.root.resolve() / name
        folder.parent.mkdir(parents=True, exist_ok=True)
        with folder.with_name(f".{folder.name}.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not folder.exists():
                unfinished = folder.with_name(f".{folder.name}.unfinished")
                shutil.rmtree(unfinished, ignore_errors=True)
                unfinished.mkdir()
                fill(unfinished)
                unfinished.rename(folder)
        return folder

    def files(self, make: Callable[..., Tables], *arguments: object) -> list[Path]:
        """The tables of ``make(*arguments)`` as Parquet files, in that order."""

        def fill(folder: Path) -> None:
            names = []
            for name, table in make(*arguments):
                names.append(f"{name}.parquet")
                text_columns = list(table.select_dtypes(exclude="number"))
                table.to_parquet(folder / names[-1], index=False, use_dictionary=text_columns)
            (folder / "order.txt").write_text("\n".join(names))

        folder = self.folder(f"inputs/{_name_of_call(make, arguments)}", fill)
        return [folder / name for name in (folder / "order.txt").read_text().splitlines()]

    def result(self, compute: Callable[..., Result], *arguments: object) -> Result:
        """The value of ``compute(*arguments)``."""

        def fill(folder: Path) -> None:
            (folder / "result.pickle").write_bytes(pickle.dumps(compute(*arguments)))

        folder = self.folder(f"results/{_name_of_call(compute, arguments)}", fill)
        return pickle.loads((folder / "result.pickle").read_bytes())


def _name_of_call(function: Callable, arguments: tuple) -> str:
    return f"{function.__name__.lstrip('_')}-{digest(_code(function.__module__), function.__qualname__, arguments)}"


@cache
def _code(module: str) -> str:
    """The digest of a module, with all in benchmarks/ that it imports."""
    return digest(imported_files(ROOT, module))
