"""The files stored beside `result.json`: the report and the coefficient table."""

import csv
import io
from collections.abc import Mapping
from functools import cache, partial
from importlib import resources
from typing import Any

import jinja2

from pairgee_spark.report import answer, comparison, disclosure, wording
from pairgee_spark.report.methods import methods

Document = Mapping[str, Any]
_NUMBERS = ("estimate", "std_error", "statistic", "ci_low", "ci_high", "p_value")
_FORMULA_STARTS = tuple("=+-@＝＋－＠")


def render_files(document: Document) -> dict[str, bytes]:
    return {"report": render_page(document).encode(), "coefficients": coefficient_csv(document)}


def coefficient_csv(document: Document) -> bytes:
    """A row for each fit and coefficient. No text cell can be taken for a spreadsheet formula."""
    table = io.StringIO()
    writer = csv.writer(table, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(["fit", "term", *_NUMBERS, "link", "converged"])
    for fit, key in comparison.FITS.items():
        about = [document["config"]["model"]["link"], document["fits"][fit]["converged"]]
        for row in document[key]:
            term = wording.printable(row["term"])
            term = "'" * term.lstrip().startswith(_FORMULA_STARTS) + term
            writer.writerow([fit, term, *(row[name] for name in _NUMBERS), *about])
    text = table.getvalue()
    return text.encode("ascii" if text.isascii() else "utf-8-sig")  # Excel needs the mark


def render_page(document: Document) -> str:
    """The template gets only what it may show, never the document with its paths and counts."""
    config, limit = document["config"], disclosure.threshold(document)
    balance = comparison.balance_lines(document)
    return _template().render(
        question=answer.question(document),
        meaning=answer.meaning(document),
        findings=answer.findings(document),
        converged={fit: about["converged"] for fit, about in document["fits"].items()},
        warnings=disclosure.warnings(document),
        lines=comparison.forest_lines(document),
        joint_tests=list(disclosure.joint_tests(document).values()),
        effects=_effects(document),
        images=_images(document),
        weights=_weights(document),
        balance=balance,
        balance_scale=comparison.round_up([0.15, *(v for line in balance for v in line[1:])]),
        attrition=disclosure.attrition(document),
        events=disclosure.roughly(document["counts"]["events"], limit),
        deaths=config["model"]["death"] and disclosure.roughly(document["counts"]["deaths"], limit),
        methods=methods(document),
        quantity=wording.quantity(config),
        scale_note=wording.scale_note(config),
        recovery=config["model"]["outcome"] == "recovery",
        unit=config["windows"]["unit"],
        limit=limit,
        run={key: document[key] for key in ("run_id", "created", "versions")},
    )


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(
            lambda name: resources.files(__package__).joinpath(name).read_text("utf-8")
        ),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        estimate=comparison.estimate_text,
        p=wording.p_value,
        p_phrase=wording.p_phrase,
        printable=wording.printable,
    )
    return environment.get_template("report.html")


def _images(document: Document) -> dict[str, str]:
    from pairgee_spark.report import canvas, plots

    drawn = [plots.means, plots.at_risk]
    drawn += [plots.weights, plots.calibration] if document["forest"] else []
    return {plot.__name__: canvas.as_image(partial(plot, document)) for plot in drawn}


def _effects(document: Document) -> list[tuple[str, dict[str, Any]]]:
    """Each requested effect's label, and its row in each fit that converged."""
    found: dict[str, dict[str, Any]] = {}
    for kind, rows in document["effects"].items():
        for fit in (fit for fit, about in document["fits"].items() if about["converged"]):
            labels: list[str] = []
            for row in (row for row in rows if row["fit"] == fit):
                labels.append(label := wording.effect_label(kind, row))
                repeats = labels.count(label)  # a contrast can have several rows
                found.setdefault(label + f" ({repeats})" * (repeats > 1), {})[fit] = row
    return list(found.items())


def _weights(document: Document) -> dict[str, Any] | None:
    if document["forest"] is None:
        return None
    diagnostics = document["diagnostics"]
    return {
        "largest": wording.number(max(w["max_weight"] or 0 for w in diagnostics["windows"])),
        "auc": wording.number(diagnostics["auc"]),
        "importance": [
            f"{comparison.predictor_label(document, row['predictor'])} ({row['share']:.0%})"
            for row in diagnostics["importance"][:5]
            if row["share"]
        ],
    }
