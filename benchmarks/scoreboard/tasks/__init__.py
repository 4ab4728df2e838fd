"""The reference tasks, each a list of trials. docs/results.md says where the data comes from.

Settings that a task does not name are the defaults.
"""

from benchmarks.scoreboard.tasks import (
    airline,
    every_sensor,
    flights,
    inverters,
    low_then_rising,
    piston,
    pump,
    site,
    solar,
    stations,
    turbines,
    turbofans,
    wandering,
    wells,
    wind,
)

TASKS = {
    "flights": flights.CESSNA_TRIALS,
    "jet": flights.JET_TRIALS,
    "flights-sensors": every_sensor.CESSNA_TRIALS,
    "jet-sensors": every_sensor.JET_TRIALS,
    "wind": wind.TRIALS,
    "solar": solar.TRIALS,
    "pump": pump.TRIALS,
    "turbofans": turbofans.TRIALS,
    "piston": piston.TRIALS,
    "turbines": turbines.TRIALS,
    "turbines-sensitivity": turbines.SENSITIVITY_TRIALS,
    "inverters": inverters.TRIALS,
    "inverters-model": inverters.MODEL_TRIALS,
    "stations": stations.TRIALS,
    "wells": wells.TRIALS,
    "airline": airline.TRIALS,
    "airline-cruise": airline.LEVEL_CRUISE_TRIALS,
    "wandering": wandering.TRIALS,
    "site": site.TRIALS,
    "low-then-rising": low_then_rising.TRIALS,
}
