"""Words and numbers that the terminal summary and the report share."""

import math
from collections.abc import Mapping, Sequence
from typing import Any


def quantity(config: Mapping[str, Any]) -> str:
    """What the restricted mean measures, such as "event-free days in the next 28"."""
    unit, tau = config["windows"]["unit"], config["windows"]["tau"]
    if config["model"]["outcome"] == "recovery":
        return f"{unit} until recovery in the next {tau:g}"
    alive = " alive" if config["model"]["death"] == "event" else ""
    return f"event-free {unit}{alive} in the next {tau:g}"


def scale_note(config: Mapping[str, Any]) -> str:
    return {
        "identity": "",
        "log": "Coefficients are logs of ratios of the restricted mean.",
        "logit": "Coefficients are on the logit scale of the restricted mean over tau.",
    }[config["model"]["link"]]


def number(value: float | None, error: float | None = None) -> str:
    """A value with as many decimals as show three digits of its standard error."""
    if value is None:
        return "-"
    decimals = 2 - math.floor(math.log10(error)) if error else 2
    return f"{value:.3g}" if decimals > 9 else f"{value:.{max(decimals, 0)}f}"


def interval(row: Mapping[str, Any]) -> str:
    return " to ".join(number(row[end], row["std_error"]) for end in ("ci_low", "ci_high"))


def p_value(value: float | None) -> str:
    return "-" if value is None else "<0.001" if value < 0.001 else f"{value:.3f}"


def p_phrase(value: float) -> str:
    return f"p = {p_value(value)}".replace("= <", "< ")


def amount(value: float, unit: str) -> str:
    return f"{value:g} {unit.removesuffix('s') if value == 1 else unit}"


def listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def printable(text: str) -> str:
    """Control characters, and others that cannot be seen, as escapes."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def effect_label(kind: str, row: Mapping[str, Any]) -> str:
    """The name of a row of `effects`."""
    if kind == "contrasts":
        return f"contrast {row['name']}"
    if kind == "predictions":
        return "mean at " + ", ".join(f"{name} = {value}" for name, value in row["at"].items())
    if row["reference"] is None:
        return f"cohort mean with {row['variable']} = {row['value']}"
    return f"difference, {row['variable']} = {row['value']} against {row['reference']}"
