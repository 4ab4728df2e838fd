import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from monitor.errors import InputError
from monitor.ingest.files.timeline import read_files
from monitor.propose.build import propose
from monitor.settings.patterns import split_name, split_path
from tests.support import small

WORDS = st.text("abc01 ", min_size=1).map(str.strip).filter(bool)


@given(
    WORDS, WORDS, WORDS, st.sampled_from(["{unit}/{field}", "*.{unit}.{field}", "{field}_{unit}", "[*]{unit}:{field}"])
)
def test_a_pattern_finds_what_was_put_into_it(unit, field, other, pattern):
    assert split_name(pattern, pattern.replace("*", other).format(unit=unit, field=field)) == (unit, field)


@pytest.mark.parametrize(
    ("pattern", "unit"),
    [("{unit}/*", "N1"), ("log_*_{unit}", "K7"), ("{unit}/*/*", "2024"), ("pump", "pump"), ("data_{unit}", None)],
)
def test_a_pattern_for_paths(pattern, unit):
    parts = split_path(pattern, ("/", "2024", "N1", "log_24_10_K7"))
    assert (parts and parts.unit) == unit


def test_what_would_hang_a_regular_expression_just_does_not_fit():
    assert split_name("*a" * 40 + "{field}b{unit}c", "a" * 1_000_000 + "c") is None


@pytest.mark.parametrize("pattern", ["{unit}{field}", "{tail}/{field}", "{field}/{field}", "{unit}/*"])
def test_a_pattern_that_makes_no_sense_is_refused(pattern):
    with pytest.raises(ValidationError, match=r"pattern|needs \{field\}"):
        small(records={"names": pattern})


def wide_table(path, names, values):
    rows = [f"{1_700_000_000 + 600 * at},{','.join(map(str, row))}\n" for at, row in enumerate(values)]
    path.write_text(f"time,{','.join(names)}\n{''.join(rows)}")
    return [path]


def test_a_table_with_5000_columns_works(tmp_path):
    random = np.random.default_rng(0)
    load = random.normal(50, 10, (40, 1250, 1))
    values = (load * [1, 2, 3, 4] + random.normal(0, 3, (40, 1250, 4))).round(1).reshape(40, -1)
    names = [f"T{unit}/{name}" for unit in range(1250) for name in ("x", "y", "OilTemp", "BearingTemp")]
    paths = wide_table(tmp_path / "site.csv", names, values)
    assert "Found 1,250 units" in propose(paths)
    timeline = read_files(small(records={"unit": None, "names": "{unit}/{field}"}), paths)
    assert (len(timeline.units), len(timeline)) == (1250, 40 * 1250)


def test_a_table_past_the_limit_is_refused(tmp_path):
    paths = wide_table(tmp_path / "site.csv", [f"c{at}" for at in range(20_000)], [])
    with pytest.raises(InputError, match="has 20,001 columns, and a table may have 20,000"):
        read_files(small(), paths)


def read_x(tmp_path, *tables, measure="kW"):
    for at, (name, cell) in enumerate(tables):
        (tmp_path / f"{at}.csv").write_text(f"unit,time,{name},y\na,{1_700_000_000 + at},{cell},0\n")
    settings = small(fields={"x": {"measure": measure}})
    (batch,) = read_files(settings, [tmp_path])
    return batch.values[:, settings.fields.index("x")].tolist()


def test_units_of_measure_are_converted(tmp_path):
    assert read_x(tmp_path, ("x", "1.5 MW"), ("x", "20kW"), ("x (W)", "500"), ("x", "7")) == [1500, 20, 0.5, 7]
    assert read_x(tmp_path, *[("x [°F]", "212")] * 4, measure="°C") == pytest.approx([100] * 4)


@pytest.mark.parametrize("table", [("x", "3 bar"), ("x (bar)", "3")])
def test_one_that_cannot_be_converted_is_refused_by_name(tmp_path, table):
    with pytest.raises(InputError, match=r"x.*bar.*kW"):
        read_x(tmp_path, table)
