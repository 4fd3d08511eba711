"""Scenarios with a known truth, and the Monte Carlo study."""

from collections.abc import Mapping
from importlib import import_module
from typing import TYPE_CHECKING, Any

from pairgee_spark.config.parsing import checked
from pairgee_spark.errors import ConfigError, suggestion

if TYPE_CHECKING:
    from pairgee_spark.simulation.process import Scenario

SCENARIOS = {
    "paper": "paper",
    "independent": "paper",
    "frailty": "frailty",
    "drift": "changing",
    "readmission": "changing",
    "ehr": "ehr",
    "caregivers": "caregivers",
}
"""Each scenario's module, which is imported on first use."""


def scenario(name: str, options: Mapping[str, Any] | None = None) -> "Scenario":
    if name not in SCENARIOS:
        raise ConfigError(f"There is no scenario '{name}'. {suggestion(name, SCENARIOS)}")
    kind = getattr(import_module(f"{__name__}.{SCENARIOS[name]}"), name.title())
    return checked(kind, options or {}, name)
