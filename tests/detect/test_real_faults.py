"""One seed of the scoreboard's cheap tasks with real faults."""

from benchmarks.scoreboard.tasks import inverters, pump, solar, turbofans, wells


def test_pump_faults(board):
    result = pump.faults(board)
    assert result["found"] >= 13 and result["early"] <= 2 and result["delay"] <= 150, result


def test_worn_turbofans(board):
    result = turbofans.figures(board)
    assert result["warned"] >= 19 and result["ahead"] >= 45 and result["early"] <= 2, result


def test_weak_inverters(board):
    first, second = (solar.plant_figures(board, plant) for plant in solar.PLANTS)
    assert (first["weak"], first["sound"], second["weak"]) == (2, 15, 16)
    assert first["weak found"] == 2 and first["sound blamed"] <= 1, first
    assert second["weak found"] >= 14, second
    assert first["weak found"] + second["weak found"] >= 16, second
    assert first["power first"] + second["power first"] >= 0.8 * (first["verdicts"] + second["verdicts"])


def test_oil_wells(board):
    figures = wells.figures(board)
    assert figures["found"] >= 9 and figures["early"] <= 2
    assert figures["wrong way"] == 0 and figures["flagged"] <= 10


def test_inverters_as_init_proposes(board):
    """One outage begins just after the site's sensors have dropped out, which must not pass for a shifted clock."""
    figures = inverters.figures(board)
    assert figures["outages"] == 5 and figures["alerts"] <= 22 and figures["named"] <= 2, figures
    assert "as faulty: it" not in inverters.fitted(board).log
