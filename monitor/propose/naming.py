"""What a column's name says about it, by habits that are common in aviation, energy and industry.

Names only add to what the data shows. A column whose name says nothing can still be a target or a feature.
"""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import takewhile


def vocabulary(text: str) -> frozenset[str]:
    return frozenset(text.split())


_LAYOUT = {
    "unit": vocabulary(
        "unit tail registration aircraft turbine inverter asset vehicle truck machine device serial vin engine pump "
        "station name id"
    ),
    "cycle": vocabulary("cycle flight trip drive run leg session sortie"),
    "time": vocabulary("time timestamp ts datetime date epoch utc unix t"),
    "signal": vocabulary("tag signal sensor metric parameter param variable channel field point key name"),
    "value": vocabulary("value val reading measurement v"),
}
_FILLERS = vocabulary("no nr num number code wind s ms us ns sec seconds event lcl local id name")

LABEL = vocabulary("label anomaly fault failure changepoint class rul quality id serial version firmware index unnamed")
CLOCK = vocabulary("time timestamp date year month day hour minute second gmt utc epoch")
COUNTER = vocabulary("count counter cycle cycles hours hrs odometer mileage seq sequence frame row cumulative uptime")
STOCK = vocabulary("qty fqty quantity remaining")
SETTING = vocabulary(
    "set setpoint setting sp sel selected cmd command commanded dmd demand target mode status state flag switch "
    "nav com ils squawk"
)
STATUS = vocabulary("status state mode")
DIRECTION = vocabulary("azimuth direction dir dr yaw")
NAVIGATION = vocabulary(
    "latitude longitude easting northing heading hdg th mh track trk course crs brg distance dist wpt dwpt waypoint "
    "magvar cdi hcdi vcdi localizer glideslope hpl vpl"
)
AIRSPEED = vocabulary("ias cas airspeed kias")
SPEED = vocabulary("speed spd velocity tas gs groundspeed")
SUNSHINE = vocabulary("irradiation irradiance insolation ghi poa")
WIND = vocabulary("wind wnd ws windspeed")
# What the weather, the route and the operator decide. These explain sensors, but nothing in the machine explains them.
_SURROUNDINGS = SUNSHINE | vocabulary("oat tat sat ambient outside outdoor static baro")
_CONDITION = (
    AIRSPEED
    | SPEED
    | WIND
    | vocabulary(
        "alt altitude height mach vspd ivv humidity pitch ptch roll bank aoa accel acceleration weight mass payload "
        "grade slope throttle pla tra lever pedal ail aileron elev elevator rudd rudder flap trim spoiler"
    )
)
_AXIS = vocabulary("lat lateral long longitudinal norm normal vert vertical")
_SHAFT = vocabulary("rotor shaft engine motor fan core generator pump spindle prop")
_MEASURED = vocabulary(
    "temp temperature thermocouple egt cht tit itt oit oip pressure press map epr flow fflow ff fp consumption rpm "
    "ng np nh nf nc torque trq power pwr kw thrust output current amp amps volt volts voltage vib vibration"
)
_MACHINE = _SHAFT | _MEASURED | vocabulary("oil coolant fuel accelerometer bearing")
_OUTPUT = vocabulary("power pwr kw output")
_STATION = re.compile(r"(^|[\W_])(n[123]|(t|p|ps)\d+)($|[\W_])|^p($|[\W_])", re.IGNORECASE)  # N1, T50, P30, P_avg
_MEASURE = vocabulary("ac dc c f k degc degf lb lbs kg gal l gph pph kw mw w hp psi bar kpa m ft kt kmh mph pct raw")
_QUANTITY = vocabulary("temp temperature press pressure vib vibration avg mean min max std value")
_SIDE = vocabulary("left right port starboard front rear upper lower a b")


def words(name: str) -> list[str]:
    """The words of E1_OilTemp are e, oil and temp. An acronym at the start counts too, as in EGTmax."""
    at_capitals = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    return at_capitals + [acronym.lower() for acronym in re.findall(r"^[A-Z]{3}(?=[a-z]{2})", name)]


def has_word(name: str, among: frozenset[str]) -> bool:
    return not among.isdisjoint(words(name))


def is_about(name: str, among: frozenset[str]) -> bool:
    """Whether one of these words is its subject: not as in second_stage_pressure, or in fuel_kg_per_hour."""
    for word in reversed(list(takewhile("per".__ne__, words(name)))):
        if word in among or word in _MEASURED:
            return word in among
    return False


def is_named_as(kind: str, name: str) -> bool:
    """Whether the name says only that it is the unit, cycle, time, signal or value: tail_no does, engine_rpm not."""
    own = set(words(name))
    numbered_letter = re.fullmatch(r"[A-Za-z]_?\d+", name)  # T2 is a temperature
    return bool(own & _LAYOUT[kind]) and own <= _LAYOUT[kind] | _FILLERS and not numbered_letter


def names_a_unit(key: str) -> bool:
    """For a line above a header, such as "Turbine" or "system_id". A name alone is as likely the file's own."""
    return (is_named_as("unit", key) and words(key) != ["name"]) or words(key) in (
        ["system", "id"],
        ["aircraft", "ident"],
    )


def is_coordinate(name: str) -> bool:
    """Perhaps: LONG may as well be the longitudinal acceleration."""
    own = [word for word in words(name) if word not in ("gps", "deg", "pos")]
    return len(own) == 1 and bool(re.fullmatch(r"(lat|lon|long|lng)(p|pos)?", own[0]))


def is_condition(name: str) -> bool:
    if has_word(name, SPEED) and has_word(name, _SHAFT):
        return False
    variant = any(re.fullmatch(r"[a-z]?(alt|aoa)[a-z]?", word) for word in words(name))  # RALT, AOAC
    is_along_axis = has_word(name, _AXIS) and not has_word(name, _MEASURED | {"bearing"})
    return variant or is_along_axis or has_word(name, _SURROUNDINGS) or is_about(name, _CONDITION)


def is_output(name: str) -> bool:
    """What the machine is there to give."""
    return has_word(name, _OUTPUT) or bool(re.fullmatch(r"p([\W_]+[a-z]+)?", name, re.IGNORECASE))


def is_machine_sensor(name: str) -> bool:
    return not is_condition(name) and (has_word(name, _MACHINE) or bool(_STATION.search(name)))


def is_wish_for_another(name: str, others: Iterable[str]) -> bool:
    """Avionics add S, C or T to a sensor's name for its selected, commanded or target value, as in ALTS or N1C."""
    match = re.fullmatch(r"(\w+[A-Za-z\d])[SCT]", name)
    return bool(match) and any(re.sub(r"_\d$", "", other) == name[:-1] for other in others)


def are_siblings(first: str, second: str) -> bool:
    """The same sensor on another cylinder, engine or side."""

    def family(name: str) -> list[str]:
        return [word for word in words(name) if word not in _SIDE]

    return family(first) == family(second)


def parts_first(names: Sequence[str]) -> list[str]:
    """The same names in turns, so that each part of the machine has one before any has a second.

    The part is what the name has besides numbers and the quantity: Gen_Bear2_Temp and Gen_Bear_Temp share one. Within a
    turn, so it goes with the assemblies, which the first words name. Otherwise the order is kept.
    """
    seen: Counter[tuple[str, ...]] = Counter()
    turns = {}
    for name in names:
        part = tuple(word for word in words(name) if word not in _QUANTITY | _SIDE)
        assembly = ("", *part[:1])
        turns[name] = seen[part], seen[assembly]
        seen.update([part, assembly])
    return sorted(names, key=turns.__getitem__)


def is_heat_elsewhere(name: str, other: str) -> bool:
    """Whether ``other`` is the temperature of another assembly, as Trafo_Phase1_Temp is for Gear_Oil_Temp."""
    own, others = words(name), words(other)
    is_heat = not {"temp", "temperature"}.isdisjoint(others) and not is_condition(other)
    return is_heat and min(len(own), len(others)) >= 3 and own[0] != others[0]


def differ_in_measure_only(first: str, second: str) -> bool:
    """As AC_POWER and DC_POWER do, or fuel_lb and fuel_kg."""
    same_numbers = re.findall(r"\d+", first) == re.findall(r"\d+", second)
    return same_numbers and set(words(first)) ^ set(words(second)) <= _MEASURE
