import tomllib

import numpy as np
import pandas as pd
import pytest

from benchmarks.common import DATA, read
from monitor.errors import InputError
from monitor.propose.build import build_proposal, propose
from monitor.propose.unit_names import names_pattern
from monitor.settings import Settings


def proposed(paths):
    text = propose(paths)
    return Settings(**tomllib.loads(text)), " ".join(text.replace("#", "").split())


def features(settings):
    return {target.name: set(target.features) for target in settings.targets}


def machines(units=8, length=1200):
    """No column's name says what it is."""
    rng = np.random.default_rng(0)
    frames = []
    for unit in range(units):
        second = np.arange(length)
        load = pd.Series(rng.uniform(20, 100, length // 40).repeat(40)).ewm(halflife=2).mean()
        load += rng.normal(0, 1, length)
        columns = {
            "zeit": pd.Timestamp("2024-05-13") + pd.to_timedelta(second, "s"),
            "who": f"m{unit}",
            "load": load,
            "quick": 3 * load + rng.normal(0, 4, length),
            "slow": load.ewm(halflife=40, adjust=False).mean() + rng.normal(0, 0.3, length),
            "hiss": rng.normal(0, 1, length),
            "knob": rng.choice(np.arange(118, 136, 0.025), length // 200).repeat(200),
            "tally": load.cumsum(),
            "angle": (second * 1.7 + rng.normal(0, 3, length)) % 360,
            "batch": 100 + unit,
            "same": 7,
        }
        frames.append(pd.DataFrame(columns))
    frame = pd.concat(frames, ignore_index=True)
    frame["twin"] = frame["quick"] * 1.8 + 32
    return frame


def saved(frame, tmp_path):
    frame.to_csv(tmp_path / "history.csv", index=False)
    return [tmp_path / "history.csv"]


def test_the_data_alone_tells_sensors_from_the_rest(tmp_path):
    frame = machines()
    frame.loc[::500, "slow"] = -9999
    settings, text = proposed(saved(frame, tmp_path))
    assert (settings.records.unit, settings.records.time, settings.assembles) == ("who", ["zeit"], False)
    assert set(settings.fields) == set(features(settings)) == {"load", "quick", "slow", "twin"}
    assert "twin" not in features(settings)["quick"] and "quick" not in features(settings)["twin"]
    assert settings.target("slow").memory and not settings.target("quick").memory
    assert settings.field("slow").missing == [-9999]
    for sentence in (
        "knob is a setting",
        "tally is a counter",
        "angle is a position",
        "batch is a label",
        "same is constant",
        "hiss is too poorly explained",
        "is just a copy of",
    ):
        assert sentence in text


@pytest.mark.parametrize("shape", ["one reading a row", "one field a row"])
def test_readings_that_come_one_by_one_are_assembled(tmp_path, shape):
    flat = machines()[["zeit", "who", "load", "quick", "slow"]]
    frame = flat.melt(["zeit", "who"], var_name="tag").sort_values("zeit", kind="stable")
    if shape == "one field a row":
        frame = frame[["zeit", "who"]].join(frame.pivot(columns="tag", values="value"))
    paths = saved(frame, tmp_path)
    settings, _ = proposed(paths)
    assert settings.records.signal == ("tag" if shape == "one reading a row" else None)
    assert (settings.records.unit, settings.records.hold) == ("who", 2)
    assert set(features(settings)) == {"load", "quick", "slow"}
    assert len(read(settings, paths)) == len(frame)


def test_any_name_stays_text_and_a_caller_may_add_keys(tmp_path):
    name = 'a "b"\n[c] # \\ \x7f'
    frame = machines().rename(columns={"slow": name, "same": "d\n[e]"})
    frame.loc[::500, name] = -9999
    sections = {"fields": {name: {"min": 0}}, "kafka": {"topic": "t"}}
    text = build_proposal(saved(frame, tmp_path)).toml({"unit": None, "cycle_gap": "1h"}, sections)
    settings = Settings(**tomllib.loads(text))
    assert (settings.field(name).missing, settings.field(name).min) == ([-9999], 0)
    assert (settings.records.unit, settings.records.cycle_gap, settings.kafka.topic) == (None, 3600, "t")


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (machines()[:20], "20 usable records"),
        (machines()[["who", "same", "knob", "load"]], r"(?s)two sensors that vary.*knob is a setting"),
        (machines()[["quick", "twin"]], r"(?s)No sensor can be checked.*copies of itself"),
    ],
    ids=["short", "one sensor", "copies"],
)
def test_when_nothing_can_be_proposed_it_says_why(tmp_path, frame, message):
    with pytest.raises(InputError, match=message):
        propose(saved(frame, tmp_path))


def real(pattern):
    return proposed(sorted(DATA.glob(pattern)))[0]


def test_a_light_aircraft(shared_data):
    settings = real("g1000-logs/*")
    engine = {f"E1 {name}" for name in ("FFlow", "OilT", "OilP", "RPM", "CHT1", "CHT4", "EGT1", "EGT4")}
    assert engine <= features(settings).keys()
    assert not {"COM1", "COM2", "BaroA", "Latitude", "Longitude", "HDG", "CRS", "FQtyL"} & set(settings.fields)
    assert (list(settings.records.active_when), settings.assembles) == (["IAS"], False)


def test_an_airliner(shared_data):
    settings = real("airline-flights/*.parquet")
    sensors = {f"{kind}_{engine}" for kind in ("FF", "EGT", "N1", "N2", "OIT", "OIP") for engine in range(1, 5)}
    assert features(settings).keys() == sensors | {"VIB_1", "VIB_2"}
    assert (settings.records.time, settings.records.hold, settings.field("OIT_3").missing) == (["time"], 2, [-390])
    assert not {"N1C", "N1T", "ALTS", "FRMC", "LATP", "GMT_SEC", "MH", "FQTY_1"} & set(settings.fields)


@pytest.mark.parametrize("pattern", ["plant-1-may*", "plant-2-may*", "*-may*"])
def test_an_inverter_is_checked_against_the_weather_whenever_the_sun_shines(shared_data, pattern):
    settings = real(f"solar-plants/{pattern}")
    assert (settings.records.unit, list(settings.records.active_when)) == ("SOURCE_KEY", ["IRRADIATION"])
    assert features(settings)["AC_POWER"] <= {"IRRADIATION", "MODULE_TEMPERATURE", "AMBIENT_TEMPERATURE"}


def test_wear_is_not_explained_away_and_a_temperature_is_not_the_time(shared_data):
    settings = real("turbofans/*")
    assert (settings.records.unit, settings.records.time, settings.records.cycle) == ("engine", [], None)
    assert features(settings)["T50"] <= {"alt", "mach"}


def test_labels_of_faults_are_not_used(shared_data):
    settings = real("pump-rig/valve*")
    assert "Volume Flow RateRMS" in features(settings)
    assert not {"anomaly", "changepoint"} & set(settings.fields)


def test_where_nothing_is_explained_well_it_proposes_the_best_and_warns(tmp_path):
    settings, text = proposed(saved(machines()[["load", "hiss"]], tmp_path))
    assert len(settings.targets) == 1 and "will show large faults only" in text


def test_numbered_sensors_are_siblings_only_on_the_same_scale(tmp_path):
    frame = machines()[["zeit", "who", "load", "quick", "twin"]].rename(columns={"quick": "s1", "twin": "s2"})
    frame["s3"] = frame["s1"] + np.random.default_rng(1).normal(0, 0.5, len(frame))
    found = features(proposed(saved(frame, tmp_path))[0])
    assert "s3" in found["s1"] and "s2" not in found["s1"]


def test_a_column_of_rare_remarks_is_left_out(tmp_path):
    frame = machines(units=1)[["zeit", "load", "quick"]].assign(remark="NA")
    frame.loc[5, "remark"] = "oil changed"
    _, text = proposed(saved(frame, tmp_path))
    assert "remark is text" in text


def test_the_field_that_tells_idle_records_is_never_a_target(tmp_path):
    frame = machines(units=2)
    speed = frame["load"].where(frame.index % 1200 > 200, 0)
    frame = frame[["zeit", "who"]].assign(airspeed=speed, altitude=frame["quick"], pitch=frame["slow"])
    settings, _ = proposed(saved(frame, tmp_path))
    assert list(settings.records.active_when) == ["airspeed"]
    assert "airspeed" in features(settings)["altitude"] and "airspeed" not in features(settings)


def test_every_part_gets_a_sensor_before_any_gets_a_second(tmp_path):
    rng = np.random.default_rng(0)
    load = machines(units=2)["load"]
    columns = {f"Grid_Volt{phase}": load + rng.normal(0, 1, len(load)) for phase in range(70)}
    parts = ["Gen_Bear_Temp", "Gear_Oil_Temp", "Hyd_Oil_Temp", "Trafo_Temp"]
    columns |= {name: load + rng.normal(0, 8, len(load)) for name in parts}
    settings, text = proposed(saved(pd.DataFrame(columns).round(2), tmp_path))
    assert len(settings.targets) == 64 and set(parts) <= features(settings).keys()
    assert "past the limit of 64 targets" in text


def test_a_value_is_a_code_only_if_it_is_far_from_the_readings_of_all_files(tmp_path):
    frame = machines(units=3)[["zeit", "load", "quick"]]
    frame.loc[:1199, "quick"] = 290 + frame.loc[:1199, "quick"] / 100  # this file has a narrow range
    frame.loc[:5, "quick"] = 90
    frame.loc[1300:1303, "load"] = -9999
    paths = [tmp_path / f"{name}.csv" for name in "abc"]
    for number, path in enumerate(paths):
        frame[1200 * number : 1200 * (number + 1)].to_csv(path, index=False)
    settings, _ = proposed(paths)
    assert (settings.field("quick").missing, settings.field("load").missing) == ([], [-9999])


def test_a_target_that_is_only_checked_against_its_twin_gets_a_warning(tmp_path):
    frame = machines(units=2)[["zeit", "who", "load", "quick"]].rename(columns={"quick": "volt1"})
    frame["volt2"] = frame["volt1"] + np.random.default_rng(1).normal(0, 0.3, len(frame))
    assert "only against a copy of itself" in proposed(saved(frame, tmp_path))[1]


def test_a_piston_engine_keeps_its_coarse_sensor_and_all_its_readings(shared_data):
    settings = real("piston-logs/history/*")
    assert "FP" in settings.fields and not settings.field_sections


def test_the_parts_of_a_turbine_that_fail_are_watched(shared_data):
    parts = ["Gen_Bear_Temp", "Gen_Bear2_Temp", "Gear_Bear_Temp", "Hyd_Oil_Temp", "HVTrafo_Phase1_Temp", "Grd_Prod_Pwr"]
    assert {f"{part}_Avg" for part in parts} <= features(real("logged-turbines/history/*")).keys()


def test_it_says_first_what_it_could_not_tell(tmp_path, caplog):
    frame = machines(units=1)[["load", "quick"]].assign(Zeitstempel=[f"shift A, tick {at}" for at in range(1200)])
    text = " ".join(propose(saved(frame, tmp_path)).replace("#", "").split())
    doubts = text[: text.index("Proposed by")]
    for part in (
        "The unit was not found",
        'files.unit = "{unit}/*"',
        "The time was not found",
        'If "Zeitstempel" is one',
    ):
        assert part in doubts and part in caplog.text
    assert "Zeitstempel is text, and is left out" in text


def test_turbines_that_are_named_like_temperatures_are_units_but_temperatures_are_not():
    assert names_pattern([f"{unit}_{name}" for unit in ("T01", "T06") for name in ("Power", "OilTemp")], False)
    assert not names_pattern([f"{name}_{kind}" for name in ("T24", "T30") for kind in ("low", "high")], False)


def stations(seed):
    """Six masts with a third of a year of hourly records. Nearly every sensor is broken somewhere, for months."""
    rng = np.random.default_rng(seed)
    time = pd.date_range("2024-01-01", periods=3000, freq="h")
    frames = []
    for number in range(6):
        frame = pd.DataFrame({"station": f"S{number}", "time": time})
        for name, count, level, spread in (("air_temp", 4, -10, 10), ("humidity", 2, 70, 10), ("wind_speed", 2, 9, 3)):
            true = level + 6 * spread * pd.Series(rng.normal(size=len(time))).ewm(halflife=12).mean().clip(-0.5, 0.5)
            for sensor in range(count):
                frame[f"{name}_{sensor + 1}"] = (true + rng.normal(0, 0.03 * spread, len(time))).round(2)
        frames.append(frame)
    for frame, name, value in zip(
        frames, ["air_temp_3", "air_temp_3", "humidity_1", "wind_speed_2"], [-40, 90, 1, 0], strict=False
    ):
        frame.loc[rng.integers(500) :, name] = value
    frames[4].loc[:1800, "air_temp_4"] = -6999
    frames[5].loc[7, "humidity_2"] = -6999
    return pd.concat(frames)


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_sensors_that_were_often_broken_are_watched_by_their_like(tmp_path, seed):
    frame = stations(seed)
    settings, _ = proposed(saved(frame, tmp_path))
    found = features(settings)
    assert found.keys() == set(frame.columns[2:])
    assert {"air_temp_1", "air_temp_2"} <= found["air_temp_3"] and "air_temp_3" not in found["air_temp_1"]
    assert all(sum("air_temp" in name for name in found[f"air_temp_{number}"]) >= 2 for number in (1, 2, 3, 4))
    assert [name for name in found if settings.field(name).missing == [-6999]] == ["air_temp_4", "humidity_2"]


def test_the_readings_decide_what_a_name_leaves_open(tmp_path):
    frame = machines(units=2)
    rng = np.random.default_rng(0)
    names = [
        "fuel_kg_per_hour",
        "fuel_kg_hour",
        "second_stage_pressure",
        "bearing_vibration_vertical",
        "coolant_mass_flow",
    ]
    sensors = {name: frame["load"] + rng.normal(0, 4, len(frame)) for name in [*names, "pressure_altitude"]}
    frame = frame[["zeit", "who", "load"]].assign(**sensors, engine_minute=frame["zeit"].dt.minute)
    settings, text = proposed(saved(frame, tmp_path))
    assert set(names) <= features(settings).keys()
    assert "engine_minute is a clock" in text and "pressure_altitude is a condition" in text


def test_the_feature_that_reveals_the_smallest_lasting_error_comes_first(tmp_path):
    """One follows the records closely, but is off for days. The other is rough, and stays true."""
    rng = np.random.default_rng(0)
    time = pd.date_range("2024-01-01", periods=150 * 48, freq="30min")
    frames = []
    for unit in "ABCD":
        true = rng.normal(0, 10, 150).repeat(48) + rng.normal(0, 10, len(time))
        columns = {"oil_temp": true, "rough": true + rng.normal(0, 4, len(time))}
        columns["close"] = true + rng.normal(0, 3, 150).repeat(48)
        frames.append(pd.DataFrame({"unit": unit, "time": time, **columns}))
    proposal = build_proposal(saved(pd.concat(frames), tmp_path))
    assert proposal.targets[0].features[0] == "rough"


def test_power_is_checked_against_the_sun_and_its_copies_are_no_targets(shared_data):
    found = features(real("inverters/history.parquet"))
    assert found["P_AC"] <= {"G_M1", "G_M2", "G_M3", "T_U0"} and not found.keys() & {"I_AC", "I_DC"}
