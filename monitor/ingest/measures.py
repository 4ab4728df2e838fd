"""Units of measure, as they stand in a header such as "Power (kW)" or in a cell such as "52.3 °C"."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache

from monitor.ingest.numbers import AmbiguousValue, is_number, parse_number

_PREFIXES = {"m": 1e-3, "": 1.0, "k": 1e3, "M": 1e6, "G": 1e9}
# For each spelling: its quantity, and the factor and the offset that lead to a unit which that quantity's all share.
_CONVERTIBLE: dict[str, tuple[str, float, float]] = {
    **{
        prefix + base: (base, factor, 0.0)
        for base in ("W", "Wh", "VA", "var", "VAr", "V", "A", "Hz", "Pa", "N", "Nm", "J")
        for prefix, factor in _PREFIXES.items()
    },
    **{name: ("Pa", factor, 0.0) for name, factor in (("hPa", 100), ("mbar", 100), ("bar", 1e5), ("psi", 6894.757))},
    **dict.fromkeys(("°C", "℃", "ºC", "degC", "deg C", "Deg C", "C"), ("K", 1.0, 273.15)),
    **dict.fromkeys(("°F", "℉", "ºF", "degF", "deg F", "Deg F", "F"), ("K", 5 / 9, 459.67 * 5 / 9)),
    "K": ("K", 1.0, 0.0),
}
_OTHERS = (
    "% ° deg degree degrees rad rpm 1/min 1/s g kg t lb lbs m mm cm km µm um ft in inch nm mi kt kts knots mph fpm ips "
    "gph pph gal gals l lpm gpm m3 m³ volts amps watts hp inhg psig psia barg bara ppm db ms s sec min h ohm"
)
_KNOWN = frozenset(name.lower() for name in (*_CONVERTIBLE, *_OTHERS.split()))
_IN_HEADER = re.compile(r"(.*\S)\s*[(\[]([^()\[\]]{1,16})[)\]]")
_IN_CELL = re.compile(r"([-+\u2212]?[\d.,]{1,30}(?:[eE][-+]?\d{1,3})?)\s?([^\W\d_][^\s,;]{0,11}(?: [CF])?|[%°℃℉][CF]?)")
_LONGEST_NAME = 300


def is_measure(text: str) -> bool:
    """Whether it is a known one, or a ratio of known ones such as kg/h or W/m²."""
    parts = re.split(r"/|·", text.strip("()[] ").lower())
    return text.lower() in _KNOWN or all(re.sub(r"\^?[23²³]$", "", part) in _KNOWN for part in parts)


@lru_cache(maxsize=32_768)
def split_header(name: str) -> tuple[str, str]:
    """The name without its unit of measure, and that or nothing."""
    match = _IN_HEADER.fullmatch(name) if name.endswith((")", "]")) and len(name) < _LONGEST_NAME else None
    return (match[1], match[2].strip()) if match and is_measure(match[2]) else (name, "")


def split_cell(cell: object) -> tuple[object, str]:
    """The same for a reading."""
    match = _IN_CELL.fullmatch(cell.strip()) if isinstance(cell, str) else None
    return (match[1], match[2]) if match and is_number(match[1]) else (cell, "")


def usual_measure(readings: Sequence[tuple[object, str]]) -> str | None:
    """Of cells as ``split_cell`` gives them. One that is not known must be in most of them."""
    for measure, count in Counter(measure for _, measure in readings if measure).most_common(1):
        if is_measure(measure) or 2 * count > len(readings):
            return measure
    return None


def is_convertible(measure: str) -> bool:
    return measure in _CONVERTIBLE


def conversion(measure: str, wanted: str) -> tuple[float, float] | None:
    """The factor and then the offset that lead from one to the other, if they are known."""
    if measure == wanted:
        return 1.0, 0.0
    if measure not in _CONVERTIBLE or wanted not in _CONVERTIBLE:
        return (1.0, 0.0) if measure.lower() == wanted.lower() else None
    quantity, factor, offset = _CONVERTIBLE[measure]
    wanted_quantity, wanted_factor, wanted_offset = _CONVERTIBLE[wanted]
    return (factor / wanted_factor, (offset - wanted_offset) / wanted_factor) if quantity == wanted_quantity else None


def parse_reading(cell: object, decimal: str | None, wanted: str | None) -> float:
    """As ``parse_number``, for a cell that may have a unit of measure. ``wanted`` is the field's."""
    try:
        return parse_number(cell, decimal)
    except AmbiguousValue:
        raise
    except ValueError:
        number, measure = split_cell(cell)
        if not measure or not (is_measure(measure) or measure == wanted):
            raise
    if not wanted:
        raise ValueError(f"{cell!r} has a unit of measure: set measure = {measure!r} in this field's section")
    change = conversion(measure, wanted)
    if change is None:
        raise AmbiguousValue(f"{cell!r} can't be converted to {wanted}, which is this field's unit of measure")
    return parse_number(number, decimal) * change[0] + change[1]
