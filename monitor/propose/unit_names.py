"""Finds the unit where no column gives it: in the names of columns or tags, above the header, or in the paths."""

import os
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

from monitor.ingest.files.sources import Source
from monitor.ingest.files.tables.workbook import SHEET
from monitor.propose import naming
from monitor.settings.patterns import ANY, FIELD, UNIT, Parts, split_name, split_path

_SEPARATOR = re.compile(r"([^\w{}*]+|_+)")
_DATE = re.compile(
    r"(?<!\d)(?:(?:19|20)\d\d[-_.][01]\d(?:[-_.][0-3]\d)?|\d\d[-_.]\d\d[-_.](?:19|20)\d\d|(?:19|20)\d\d(?:\d\d){0,5}"
    r"|\d\d[01]\d[0-3]\d(?:[-_][0-2]\d{5})?|\d{10,})(?:[T_ -][0-2]\d[-_.:h]?[0-5]\d(?:[-_.:]?[0-5]\d)?Z?)?(?!\d)"
)
_MONTH = re.compile(r"(?i)(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\d*|q[1-4]|\d{1,2}")
_LONGEST_UNIT = 3  # tokens
_MOST_TOKENS = 12
_MOST_FOLDERS = 4
_MOST_PATHS = 2000  # that the patterns are tried on
_NEARLY_ALL = 0.8
_FULL_GRID = 0.6  # of all pairs of a unit and a sensor
_NO_MACHINE = naming.vocabulary(
    "flight trip run leg session sortie part chunk batch upload export file sheet log day week month data history "
    "recent train training test new old raw v rev"
)


def _is_id(text: str) -> bool:
    """As WTG01, N123AB and Turbine 3 are, but not flight-01, 17 or EGT1."""
    own = naming.words(text)
    return bool(own and re.search(r"\d", text)) and _NO_MACHINE.isdisjoint(own) and not _DATE.search(text)


def _is_machine(name: str) -> bool:
    """Whether a folder or a sheet may be named after one."""
    words = naming.words(name)
    return not (_DATE.search(name) or _MONTH.fullmatch(name) or (words and _NO_MACHINE.issuperset(words)))


def _is_sensor(text: str) -> bool:
    """By a word. T24 may be a turbine as well as a temperature."""
    is_known = naming.is_machine_sensor(text) or naming.is_condition(text)
    return is_known and not naming.is_named_as("unit", text) and not re.fullmatch(r"[A-Za-z]\d+", text)


def _may_be_swapped(units: Collection[str], fields: Collection[str]) -> bool:
    """Whether the units look more like sensors than the fields do."""
    among_fields = sum(map(_is_sensor, fields)) / len(fields)
    among_units = sum(map(_is_sensor if among_fields else naming.is_machine_sensor, units)) / len(units)
    return among_units > among_fields / 2


# The names of columns and tags


def names_pattern(names: Sequence[str], has_unit: bool) -> str | None:
    """For records.names: the pattern that makes a grid of units and sensors of them, or else takes a prefix off."""
    if len(names) < 2 or any(mark in name for name in names for mark in "{}*"):
        return None
    common = re.match(r".*[./:\\]", os.path.commonprefix(names))  # noqa: RUF071  (these are no paths)
    prefix = common[0] if common else ""
    # A site's name is no part of a unit's. With one unit, though, what all names begin with is that unit.
    for start in [] if has_unit else dict.fromkeys([prefix, ""]):
        rests = [name.removeprefix(start) for name in names]
        if grids := [own for own in _name_patterns(rests) if _is_grid(own, rests)]:
            return start + max(grids, key=lambda own: (len(_units_in(own, rests)), -own.count(ANY)))
    return prefix + FIELD if prefix else None


def sensor_pattern(sources: Sequence[Source], names: Sequence[str]) -> str | None:
    """For files.unit, where the ``names`` of the columns are those of units, and each file is one sensor's."""
    stems = [source.place[-1] for source in sources]
    sensors = {_DATE.sub("", stem) for stem in stems}
    are_units = len(names) > 1 and all(_is_id(name) and not _is_sensor(name) for name in names)
    are_sensors = len(sensors) > 1 and not any(_is_id(own) and not _is_sensor(own) for own in sensors)
    if not (are_units and are_sensors) or _may_be_swapped(names, sensors):
        return None
    date = _DATE.search(stems[0])
    if date is None:
        return FIELD
    anything = re.sub(r"[^\W_]+", ANY, date[0])
    if date.start() == 0:
        return anything + stems[0][date.end()] + FIELD
    return FIELD + stems[0][date.start() - 1] + anything if date.end() == len(stems[0]) else None


def _units_in(pattern: str, names: Sequence[str]) -> set[str | None]:
    return {parts.unit for parts in _split_all(pattern, names)}


def _name_patterns(names: Sequence[str]) -> Iterator[str]:
    """With the unit at the end, or after the first few tokens. Shorter units come first."""
    pieces = _SEPARATOR.split(sorted(names, key=len)[len(names) // 2])[: 2 * _MOST_TOKENS]
    marks = pieces[1::2]
    for length in range(1, _LONGEST_UNIT + 1):
        for start in range(len(marks) - length + 1):
            before = "".join(
                (ANY if token else "") + mark for token, mark in zip(pieces[::2], marks[:start], strict=False)
            )
            yield before + "".join(UNIT + mark for mark in marks[start : start + length]) + FIELD
        if length <= len(marks):
            yield FIELD + "".join(mark + UNIT for mark in marks[-length:])


def _split_all(pattern: str, names: Sequence[str]) -> list[Parts]:
    return [parts for name in names if (parts := split_name(pattern, name))]


def _is_grid(pattern: str, names: Sequence[str]) -> bool:
    pairs = set(_split_all(pattern, names))
    units = {unit or "" for unit, _ in pairs}
    fields = {field or "" for _, field in pairs}
    is_full = len(pairs) >= max(_NEARLY_ALL * len(names), _FULL_GRID * len(units) * len(fields))
    if not is_full or len(fields) < 2 or _may_be_swapped(units, fields):
        return False
    if sum(map(_is_id, units)) >= max(_NEARLY_ALL * len(units) - 1, 1):
        return len(units) > 1 or bool(re.search(r"[/.:\\]", pattern))
    # Words such as North and South name units only in a path, since Left_Temp and Right_Temp are one machine's.
    return len(units) > 1 and bool(re.search(r"\{unit\}[/.:\\]", pattern)) and not all(map(_is_id, fields))


# The lines above the header, and the paths


@dataclass(frozen=True)
class Seen:
    """What the first rows of one file show."""

    sensors: frozenset[str]  # its numeric columns
    notes: Mapping[str, str]


def unit_note(seen: Mapping[Source, Seen]) -> str | None:
    """For files.unit_note: the key of a line such as `# Turbine: WTG01`."""
    keys = next(iter(seen.values())).notes
    for key in sorted(keys, key=lambda key: key == "above"):
        having = sum(key in own.notes for own in seen.values())
        names_it = _is_machine(keys[key]) if key == SHEET else key == "above" or naming.names_a_unit(key)
        if names_it and having >= _NEARLY_ALL * len(seen):
            return key
    return None


def path_pattern(sources: Sequence[Source], seen: Mapping[Source, Seen], dated: bool) -> str | None:
    """For files.unit. None if each file is best taken as a unit."""
    places = [source.place for source in sources[:: len(sources) // _MOST_PATHS + 1]]
    # Files with one column of values each, under one name, have the sensor in their paths.
    sensors = {own.sensors for own in seen.values()}
    is_bare = len(sensors) == 1 and len(next(iter(sensors))) == 1 and len(places) > 1
    tables = _TableNames(seen)
    stem = _stem_pattern(places, is_bare, tables)
    folder = _folder_pattern(places, is_bare, tables)
    if stem and folder:
        # The last part of a flight's name may be its airport. Units, though, have files for the same days.
        return stem if _coexist(stem, places) or _count(stem, places) == _count(folder, places) else folder
    if stem or folder:
        return stem or folder
    names = {re.sub(r"\d+", "", _DATE.sub("", place[-1])) for place in places}
    in_sequence = dated and len(names) == 1 and all(_DATE.search(place[-1]) for place in places)
    if len(places) > 1 and (in_sequence or is_bare or tables.are_complementary):
        return f"machine/{FIELD}" if is_bare else "machine"
    return None


class _TableNames:
    """Tells a part of the path that names a table, such as "gearbox", from one that names a unit."""

    def __init__(self, seen: Mapping[Source, Seen]) -> None:
        self._seen = seen
        sets = {own.sensors for own in seen.values() if own.sensors}
        self.are_complementary = any(one.isdisjoint(other) for one in sets for other in sets)

    def is_cut_by(self, pattern: str) -> bool:
        """Whether under this pattern no two units have a sensor in common."""
        by_unit: dict[str | None, set[str]] = defaultdict(set)
        for source, own in self._seen.items():
            if parts := split_path(pattern, source.place):
                by_unit[parts.unit] |= own.sensors
        return len(by_unit) > 1 and 0 < sum(map(len, by_unit.values())) == len(set().union(*by_unit.values()))


def _units(pattern: str, places: Sequence[tuple[str, ...]]) -> list[str]:
    return [parts.unit or "" for place in places if (parts := split_path(pattern, place))]


def _count(pattern: str, places: Sequence[tuple[str, ...]]) -> int:
    return len(set(_units(pattern, places)))


def _coexist(pattern: str, places: Sequence[tuple[str, ...]]) -> bool:
    """Whether some paths differ in nothing but the unit."""
    rests = [
        tuple(part.replace(parts.unit or "", "") for part in place)
        for place in set(places)
        if (parts := split_path(pattern, place))
    ]
    return len(set(rests)) < len(rests)


def _most_are(test: Callable[[str], bool], units: Collection[str]) -> bool:
    """All but a few: a weather mast's file may be among them."""
    return sum(map(test, units)) >= max(min(_NEARLY_ALL * len(units), len(units) - 1), 1)


def _stem_pattern(places: Sequence[tuple[str, ...]], is_bare: bool, tables: _TableNames) -> str | None:
    best = None
    most = 0
    for pattern in _stem_patterns(sorted((place[-1] for place in places), key=len)[len(places) // 2], is_bare):
        units = _units(pattern, places)
        if len(units) < min(_NEARLY_ALL * len(places), len(places) - 1) or tables.is_cut_by(pattern):
            continue
        names = set(units)
        are_ids = _most_are(lambda name: _is_id(name) and not _is_sensor(name), names)
        are_words = all(name.isalpha() and not _is_sensor(name) and not _MONTH.fullmatch(name) for name in names)
        repeat = len(names) < len(units) or any(_DATE.search(place[-1]) for place in places)
        is_unit = are_ids or (are_words and repeat and _coexist(pattern, places) and _NO_MACHINE.isdisjoint(names))
        # A longer name must tell more units apart, and not more tables of one unit.
        if is_unit and len(names) > most and not (best and (is_bare or tables.are_complementary)):
            best = pattern
            most = len(names)
    return best


def _stem_patterns(stem: str, is_bare: bool) -> Iterator[str]:
    """For each few tokens of a file's name that may be the unit, the shortest first."""
    if any(mark in stem for mark in "{}*"):
        return
    pieces = _SEPARATOR.split(stem)
    undated = _SEPARATOR.split(_DATE.sub(lambda date: re.sub(r"[^\W_]", "x", date[0]), stem))
    tokens = pieces[::2]
    marks = pieces[1::2]
    for length in range(1, _LONGEST_UNIT + 1):
        for start in range(min(len(tokens), _MOST_TOKENS) - length + 1):
            stop = start + length
            own = tokens[start:stop]
            has_counter = length > 1 and own[-1].isdigit() and bool(re.search(r"\d", "".join(own[:-1])))
            if own != undated[::2][start:stop] or not all(own) or has_counter:
                continue
            unit = UNIT + "".join(mark + UNIT for mark in marks[start : stop - 1])
            if stop == len(tokens):
                yield (FIELD if is_bare else ANY) + marks[start - 1] + unit if start else unit
                continue
            before = "".join((ANY if token else "") + mark for token, mark in zip(tokens, marks[:start], strict=False))
            yield before + unit + marks[stop - 1] + (FIELD if is_bare else ANY)


def _folder_pattern(places: Sequence[tuple[str, ...]], is_bare: bool, tables: _TableNames) -> str | None:
    """The deepest folder that tells machines apart."""
    for depth in range(1, min(_MOST_FOLDERS, *(len(place) - 1 for place in places)) + 1):
        pattern = "/".join([UNIT, *[ANY] * (depth - 1), FIELD if is_bare else ANY])
        names = set(_units(pattern, places))
        varies = len(names) > 1 and _most_are(_is_machine, names) and not _most_are(_is_sensor, names)
        if varies and not tables.is_cut_by(pattern):
            keys = {own[0] if (own := re.match(r"\w+=", name)) else "" for name in names}  # as in unit=WTG01
            return keys.pop() + pattern if len(keys) == 1 else pattern
    return None
