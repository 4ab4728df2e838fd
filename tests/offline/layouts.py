"""A simulated wind farm, and the shapes in which historians, portals and recorders export such data.

Each layout takes the tidy table and a folder, and writes its files there.
"""

import json

import numpy as np
import pandas as pd

UNITS = ["WTG01", "WTG02", "WTG03", "WTG04"]
SENSORS = ["AmbientTemp", "Power", "GearOilTemp", "BearingTemp"]
LATER = pd.Timestamp("2024-10-25")
ONSET = pd.Timestamp("2024-10-27 01:00")  # the second 02:00 of that night in Berlin
MEASURES = ["°C", "kW", "°C", "°C"]


def wind_farm():
    """The history, and the later days in which the bearing of WTG03 reads 8 too high."""
    random = np.random.default_rng(0)
    time = pd.date_range("2024-10-05", "2024-10-30", freq="30min", inclusive="left")
    hours = np.arange(len(time)) / 2
    ambient = 10 + 4 * np.sin(hours * 2 * np.pi / 24) + 3 * np.sin(hours / 17) + random.normal(0, 0.5, len(time))
    wind = 1100 + 500 * np.sin(hours / 7) + 300 * np.sin(hours / 2.3)
    frames = []
    for unit in UNITS:
        power = wind + random.normal(0, 100, len(time))
        oil = 40 + 0.5 * ambient + 0.012 * power + random.normal(0, 0.5, len(time))
        bearing = 30 + 0.8 * ambient + 0.008 * power + random.normal(0, 0.5, len(time))
        bearing += 8 * (time >= ONSET) * (unit == "WTG03")
        readings = dict(zip(SENSORS, np.round([ambient, power, oil, bearing], 2), strict=True))
        frames.append(pd.DataFrame({"unit": unit, "time": time, **readings}))
    frame = pd.concat(frames).sort_values(["time", "unit"], ignore_index=True)
    return frame[frame["time"] < LATER], frame[frame["time"] >= LATER]


def save(frame, path, above="", **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(above + frame.to_csv(**{"index": False, "date_format": "%Y-%m-%d %H:%M:%S"} | options))


def by_unit(frame):
    return [(unit, own.drop(columns="unit")) for unit, own in frame.groupby("unit")]


def by_day(frame):
    return frame.groupby(frame["time"].dt.date)


def in_berlin(frame, form):
    return frame.assign(time=frame["time"].dt.tz_localize("UTC").dt.tz_convert("Europe/Berlin").dt.strftime(form))


def readings(frame):
    return frame.melt(["unit", "time"], var_name="sensor").sort_values(["unit", "sensor", "time"])


def side_by_side(frame):
    return frame.pivot(index="time", columns="unit").swaplevel(axis=1).sort_index(axis=1)


def tidy(frame, folder):
    save(frame, folder / "tidy.csv")


def newest_first(frame, folder):
    save(frame[::-1], folder / "export.csv")


def late_upload(frame, folder):
    days = [own for _, own in by_day(frame)]
    for number, own in enumerate([days[0], *days[2:], days[1]]):
        save(own, folder / f"upload_{number:04}.csv")


def java_time(frame, folder):
    time = (frame["time"] + pd.Timedelta("2h")).dt.strftime("%a %b %d %H:%M:%S GMT+02:00 %Y")
    save(frame.assign(time=time), folder / "trackLog.csv")


def local_time(frame, folder):
    save(in_berlin(frame, "%Y-%m-%d %H:%M:%S"), folder / "export.csv")


def zone_abbreviations(frame, folder):
    save(in_berlin(frame, "%d.%m.%Y %H:%M %Z"), folder / "export.csv", sep=";", decimal=",")


def influx_annotated(frame, folder):
    own = readings(frame)
    table = {
        "": "",
        "result": "",
        "table": own.groupby(["unit", "sensor"]).ngroup(),
        "_start": own["time"].min(),
        "_stop": own["time"].max(),
        "_time": own["time"],
        "_value": own["value"],
        "_field": own["sensor"],
        "_measurement": "scada",
        "turbine": own["unit"],
    }
    above = (
        "#group,false,false,true,true,false,false,true,true,true\n"
        "#datatype,string,long,dateTime:RFC3339,dateTime:RFC3339,dateTime:RFC3339,double,string,string,string\n"
        "#default,_result,,,,,,,,\n"
    )
    save(pd.DataFrame(table), folder / "query.csv", above, date_format="%Y-%m-%dT%H:%M:%SZ")


def two_rows_of_names(frame, folder):
    long_names = [f"{name} Reading ({measure})" for name, measure in zip(SENSORS, MEASURES, strict=True)]
    above = f'#info,log_version="1.00"\nUTC Date (yyyy-mm-dd),UTC Time (hh:mm:ss),{",".join(long_names)}\n'
    for unit, own in by_unit(frame):
        clock = pd.DataFrame({"UTC Date": own["time"].dt.date, "UTC Time": own["time"].dt.time})
        save(clock.join(own[SENSORS]), folder / f"{unit}.csv", above)


def logger_with_four_header_rows(frame, folder):
    for unit, own in by_unit(frame):
        above = [
            ["TOA5", unit, "CR1000", "4711", "CR1000.Std.32", "CPU:farm.CR1", "31337", "HalfHour"],
            ["TIMESTAMP", "RECORD", *SENSORS],
            ["TS", "RN", "Deg C", "kW", "Deg C", "Deg C"],
            ["", "", "Avg", "Avg", "Smp", "Smp"],
        ]
        own.insert(1, "RECORD", range(len(own)))
        text = "".join(",".join(f'"{cell}"' for cell in row) + "\n" for row in above)
        save(own, folder / f"{unit}_HalfHour.dat", text, header=False)


def unit_in_a_note(frame, folder):
    for number, ((unit, day), own) in enumerate(frame.groupby(["unit", frame["time"].dt.date])):
        above = f'#airframe_info, log_version="1.00", airframe_name="Made up", system_id="{unit}"\n'
        save(own.drop(columns="unit"), folder / f"log_{day:%y%m%d}_{number:06}_KXYZ.csv", above)


def file_per_day(frame, folder):
    for unit, rows in by_unit(frame):
        for day, own in by_day(rows):
            save(own, folder / unit / f"log_{day:%Y%m%d}_{unit}.csv")


def unit_after_the_date(frame, folder):
    for unit, rows in by_unit(frame):
        for day, own in by_day(rows):
            save(own, folder / f"{day:%Y}" / f"{day:%m}" / f"{day}-{unit}.csv")


def partitioned_parquet(frame, folder):
    frame.assign(day=frame["time"].dt.date).to_parquet(folder, partition_cols=["unit", "day"], index=False)


def header_in_a_comment(frame, folder):
    for unit, own in by_unit(frame):
        above = f"# Made-up export\n#\n# Turbine: {unit}\n# Time zone: UTC\n#\n# "
        span = f"{own['time'].min():%F}_-_{own['time'].max():%F}"
        save(own.rename(columns={"time": "Date and time"}), folder / f"Turbine_Data_{unit}_{span}.csv", above)


def unit_in_column_name(frame, folder):
    table = side_by_side(frame)
    save(table.set_axis(map("/".join, table.columns), axis=1).reset_index(names="t_stamp"), folder / "history.csv")


def unit_at_the_end_of_column_name(frame, folder):
    table = side_by_side(frame)
    save(table.set_axis([f"{name}_{unit}" for unit, name in table.columns], axis=1).reset_index(), folder / "all.csv")


def unit_as_a_key_in_json(frame, folder):
    moments = [
        {"time": time.isoformat(), **own.set_index("unit")[SENSORS].to_dict("index")}
        for time, own in frame.groupby("time")
    ]
    (folder / "site.jsonl").write_text("\n".join(map(json.dumps, moments)))


def unit_above_sensor(frame, folder):
    table = side_by_side(frame)
    above = ",".join(["", *table.columns.get_level_values(0)]) + "\n"
    save(table.droplevel(0, axis=1).reset_index(names="Time"), folder / "plant.csv", above)


def merged_cells_in_a_workbook(frame, folder):
    side_by_side(frame).rename_axis([None, None], axis=1).to_excel(folder / "plant.xlsx")


def sheet_per_unit(frame, folder):
    with pd.ExcelWriter(folder / "farm.xlsx") as book:
        pd.DataFrame({"Read me": ["Made up"]}).to_excel(book, sheet_name="Notes", index=False)
        for unit, own in by_unit(frame):
            own.to_excel(book, sheet_name=unit, index=False)


def unit_in_tag_name(frame, folder):
    own = readings(frame)
    tag = "NorthRidge." + own["unit"] + "." + own["sensor"]
    table = {"TagName": tag, "DateTime": own["time"], "Value": own["value"], "Quality": 192}
    save(pd.DataFrame(table), folder / "history.csv")


def file_per_sensor(frame, folder):
    for unit, own in by_unit(frame):
        for name in SENSORS:
            save(own[["time", name]].rename(columns={"time": "Timestamp"}), folder / unit / f"{name}.csv")


def sensor_only_in_the_name_of_the_file(frame, folder):
    for (unit, name), own in readings(frame).groupby(["unit", "sensor"]):
        save(own[["time", "value"]], folder / f"{unit}_{name}.csv")


def file_per_sensor_with_a_column_per_unit(frame, folder):
    for name in SENSORS:
        save(frame.pivot(index="time", columns="unit", values=name).reset_index(), folder / f"{name}.csv")


def file_per_table(frame, folder):
    save(frame[["unit", "time", *SENSORS[:2]]], folder / "production.csv")
    save(frame[["unit", "time", *SENSORS[2:]]], folder / "temperatures.csv")


def weather_file(frame, folder):
    save(frame[["time", "AmbientTemp"]].drop_duplicates("time"), folder / "mast.csv")
    save(frame.drop(columns="AmbientTemp"), folder / "scada.csv")


def weather_file_with_its_own_clock(frame, folder):
    mast = frame[["time", "AmbientTemp"]].drop_duplicates("time")
    save(mast.assign(time=mast["time"] - pd.Timedelta("47s")), folder / "mast.csv")
    for unit, own in by_unit(frame):
        save(own.drop(columns="AmbientTemp"), folder / f"{unit}.csv")


def time_beside_each_tag(frame, folder):
    for unit, own in by_unit(frame):
        # A gap in the first hours of one tag moves all its later rows up.
        pairs = [own[["time", name]][2 * (name == "Power") :].reset_index(drop=True) for name in SENSORS]
        table = pd.concat(pairs, axis=1).rename(columns={"time": "Timestamp"})
        save(table, folder / f"{unit}.csv", date_format="%d-%b-%y %H:%M:%S")


def no_time_before_gps_fix(frame, folder):
    for unit, own in by_unit(frame):
        elapsed = (own["time"] - own["time"].min()).dt.total_seconds()
        gps = own["time"].dt.strftime("%Y-%m-%d %H:%M:%S").where(elapsed > 7200, "UNKNOWN_DATE_TIME")
        save(pd.DataFrame({"Session Time": elapsed, "GPS Date & Time": gps}).join(own[SENSORS]), folder / f"{unit}.csv")


def status_text(frame, folder):
    is_early = frame["time"] < frame["time"].min() + pd.Timedelta("20h")
    words = np.resize(["I/O Timeout", "Bad Input", "Comm Fail"], len(frame))
    save(frame.assign(GearOilTemp=frame["GearOilTemp"].astype(str).mask(is_early, words)), folder / "pi.csv")


def measure_in_cells(frame, folder):
    cells = {name: frame[name].map("{} °C".format) for name in SENSORS}
    cells["Power"] = frame["Power"].map(lambda kw: f"{kw / 1000:.5f} MW" if kw >= 1000 else f"{kw} kW")
    save(frame.assign(**cells), folder / "panel.csv")


def measure_in_header(frame, folder):
    names = {name: f"{name} [{measure}]" for name, measure in zip(SENSORS, MEASURES, strict=True)}
    save(frame.rename(columns=names), folder / "export.csv")


def home_assistant(frame, folder):
    for unit, own in readings(frame).groupby("unit"):
        table = {"entity_id": "sensor." + own["sensor"], "state": own["value"], "last_changed": own["time"]}
        save(pd.DataFrame(table), folder / f"{unit}.csv", date_format="%Y-%m-%dT%H:%M:%S.000Z")


def readings_under_unknown_names(frame, folder):
    names = {"unit": "Anlage", "time": "Zeitpunkt", "sensor": "Messstelle", "value": "Messwert"}
    save(readings(frame).rename(columns=names), folder / "daten.csv", sep=";", decimal=",")


def column_removed(frame, folder):
    for unit, own in frame.groupby("unit"):
        is_gone = unit == "WTG02" and own["time"].min() >= LATER
        save(own.drop(columns=["BearingTemp"] if is_gone else []), folder / f"{unit}.csv")


def clock_1970(frame, folder):
    for unit, own in frame.groupby("unit"):
        start = ONSET - pd.Timedelta("1h")
        is_reset = own["time"].between(start, start + pd.Timedelta("5h")) & (unit == "WTG03")
        save(
            own.assign(time=own["time"].mask(is_reset, pd.Timestamp(0) + (own["time"] - start))), folder / f"{unit}.csv"
        )


def list_for_each_sensor(frame, folder):
    """As ThingsBoard exports it: the newest first, and numbers as text."""
    for unit, readings in by_unit(frame[::-1]):
        stamps = [int(1000 * moment.timestamp()) for moment in readings["time"]]
        lists = {
            name: [{"ts": stamp, "value": str(value)} for stamp, value in zip(stamps, readings[name], strict=True)]
            for name in SENSORS
        }
        (folder / f"{unit}.json").write_text(json.dumps(lists, indent=2 if unit == "WTG01" else None))


def hive_folders(frame, folder):
    for (unit, month), readings in frame.groupby(["unit", frame["time"].dt.month]):
        hours = readings["time"].dt.strftime("%Y%m%d%H%M").astype(int)
        save(readings.drop(columns="unit").assign(time=hours), folder / f"unit={unit}" / f"month={month}" / "0.csv")


LAYOUTS = [
    list_for_each_sensor,
    hive_folders,
    newest_first,
    late_upload,
    java_time,
    local_time,
    zone_abbreviations,
    influx_annotated,
    two_rows_of_names,
    logger_with_four_header_rows,
    unit_in_a_note,
    file_per_day,
    unit_after_the_date,
    partitioned_parquet,
    header_in_a_comment,
    unit_in_column_name,
    unit_at_the_end_of_column_name,
    unit_as_a_key_in_json,
    unit_above_sensor,
    merged_cells_in_a_workbook,
    sheet_per_unit,
    unit_in_tag_name,
    file_per_sensor,
    sensor_only_in_the_name_of_the_file,
    file_per_sensor_with_a_column_per_unit,
    file_per_table,
    weather_file,
    weather_file_with_its_own_clock,
    time_beside_each_tag,
    no_time_before_gps_fix,
    status_text,
    measure_in_cells,
    measure_in_header,
    home_assistant,
    readings_under_unknown_names,
    column_removed,
    clock_1970,
]
