import pytest

from benchmarks.common import ROOT
from monitor.errors import InputError
from monitor.settings import load_settings

TARGET = '[[targets]]\nname = "y"\nfeatures = ["x"]\n'


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "monitor.toml").write_bytes(text.encode(encoding))
        return load_settings(tmp_path / "monitor.toml")

    return load


@pytest.mark.parametrize("name", ["airline", "demo", "flights", "wind"])
def test_the_shipped_configurations_load(name):
    assert load_settings(ROOT / "configs" / f"{name}.toml").targets[0].features


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_on_windows(load, encoding):
    assert load(('[records]\nunit = "Gerät"\n' + TARGET).replace("\n", "\r\n"), encoding).records.unit == "Gerät"


def test_variables_override_single_keys(load, monkeypatch):
    for name, value in {
        "KAFKA__BOOTSTRAP_SERVERS": "b:1",
        "TRAINING__EVERY": "2h",
        "RECORDS__TIME": "at",
        "KAFKA__GROUP_ID": "123",
    }.items():
        monkeypatch.setenv(f"MONITOR_{name}", value)
    settings = load('[kafka]\nbootstrap_servers = "a:1"\ntopic = "t"\n' + TARGET)
    assert (settings.kafka.bootstrap_servers, settings.kafka.topic, settings.kafka.group_id) == ("b:1", "t", "123")
    assert (settings.training.every, settings.records.time) == (7200, ["at"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TARGET + "alpah = 0.1", r"targets\[0\].alpah: unknown key. Did you mean 'alpha'"),
        (TARGET + "[kafak]", "Did you mean 'kafka'"),
        (TARGET + "[records]\nactive_when = { x = { abve = 1 } }", "Did you mean 'above'"),
        (TARGET + "[fields.x]\nmx = 1", "fields.x.mx: unknown key. Did you mean 'max'"),
        (TARGET + "[fields.x]\nmin = 2\nmax = 1", "fields.x: `min` is more than `max`"),
        (TARGET + "[field.x]", "Did you mean 'fields'"),
        (TARGET + '[records]\nsignal = "tag"', "give both `signal` and `value`"),
        (TARGET + "alpha = 5", r"targets\[0\].alpha"),
        (TARGET.replace('["x"]', '["y"]'), "stands twice"),
        (TARGET * 2, "configured twice"),
        (TARGET + '[training]\nevery = "weekly"', "duration such as"),
        (TARGET + '[kafka]\nsecurity_protocol = "SASL_SSL"', "needs username"),
        ("", "targets: Field required"),
        ("[records", "not valid TOML"),
    ],
)
def test_errors_name_the_key(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)


@pytest.mark.parametrize("name", ["MONITOR_KAFAK__TOPIC", "MONITOR_KAFKA__PASWORD"])
def test_a_misspelt_variable_is_an_error_that_hides_its_value(load, monkeypatch, name):
    monkeypatch.setenv(name, "hunter2")
    with pytest.raises(InputError, match="Did you mean") as error:
        load(TARGET)
    assert "hunter2" not in str(error.value)


def test_a_field_has_its_own_settings_under_any_spelling(load, monkeypatch):
    monkeypatch.setenv("MONITOR_FIELDS__X__HOLD", "1h")
    monkeypatch.setenv("MONITOR_RECORDS__MISSING", "65535, -1")
    monkeypatch.setenv("FIELDS", "another program's")
    settings = load(TARGET + '[records]\nhold = "2s"\n[fields.X]\nmissing = -9\nmin = 0')
    assert (settings.hold("x"), settings.hold("y")) == (3600, 2)
    assert (settings.field("x").missing, settings.field("x").min, settings.field("y").min) == ([-9], 0, None)
    assert settings.records.missing == [65535, -1]
    assert type(settings)(**settings.model_dump()).field("x") == settings.field("x")


def test_a_section_for_a_field_that_nothing_uses_is_pointed_out(load, caplog):
    load(TARGET + "[fields.xx]\nmin = 0")
    assert "[fields.xx] has no effect: nothing uses that field. Did you mean 'x'" in caplog.text


def test_text_copied_from_a_web_page(load):
    assert load(TARGET.replace(" ", "\u00a0")).targets[0].features == ["x"]
