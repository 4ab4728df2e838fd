"""Digests of contents: of files, of parameters, and of the source that some code depends on."""

import ast
from dataclasses import fields, is_dataclass
from functools import cache
from hashlib import file_digest, sha256
from pathlib import Path


def digest(*parts: object) -> str:
    """A Path counts by its name and its contents, and not by where it is."""
    return sha256(repr(_plain(parts)).encode()).hexdigest()[:20]


def _plain(value: object) -> object:
    if isinstance(value, Path):
        status = value.stat()
        return value.name, _contents(value, status.st_mtime_ns, status.st_size)
    if is_dataclass(value):
        return _plain({own.name: getattr(value, own.name) for own in fields(value)})
    if isinstance(value, dict):
        return [_plain(item) for item in value.items()]
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError(f"{value!r} has no digest")


@cache
def _contents(path: Path, *_version: int) -> str:
    with path.open("rb") as file:
        return file_digest(file, "sha256").hexdigest()


def package_files(root: Path, package: str) -> list[Path]:
    files = (root / package).rglob("*")
    return sorted(path for path in files if path.is_file() and "__pycache__" not in path.parts)


def imported_files(root: Path, module: str) -> list[Path]:
    """The module's source, and that of all in its own top package that it imports, however indirectly."""
    package = module.partition(".")[0]
    found = set()
    waiting = [module]
    while waiting:
        name = waiting.pop()
        place = root.joinpath(*name.split("."))
        for path in (place.with_suffix(".py"), place / "__init__.py"):
            if name.startswith(f"{package}.") and path.is_file() and path not in found:
                found.add(path)
                waiting += _imports(path.read_text())
    return sorted(found)


@cache
def _imports(source: str) -> list[str]:
    """All names that may be modules. The project has no relative imports."""
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            names += [str(node.module), *(f"{node.module}.{alias.name}" for alias in node.names)]
    return names
