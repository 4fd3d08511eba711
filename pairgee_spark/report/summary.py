"""A result as plain text for a terminal, and as a table for a notebook."""

import html

from pairgee_spark.records.estimates import Coefficient, Estimate
from pairgee_spark.records.result import RunRecord
from pairgee_spark.report.labels import effect_label
from pairgee_spark.report.text import attrition_text, printable, text_table, warning_text
from pairgee_spark.report.wording import (
    fit_name,
    interval,
    memory_note,
    number,
    p_value,
    quantity,
    scale_note,
)

_ESTIMATE = ("estimate", "std error", "95% interval")


class Summary(str):
    """Text that shows as itself at a prompt and in a notebook."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


def summarise(record: RunRecord, *, warnings: bool = True) -> Summary:
    blocks = [
        _heading(record),
        *(_table(fit_name(fit).capitalize(), record.table_of(fit)) for fit in record.fit_names),
        _joint_tests(record),
        _effects(record),
        *_variations(record),
        _weights(record),
        attrition_text(record.attrition),
        *(map(warning_text, record.warnings) if warnings else ()),
    ]
    return Summary("\n\n".join(block for block in blocks if block))


def _heading(record: RunRecord) -> str:
    counts, model = record.counts, record.config.model
    lines = [
        f"PAIR-GEE: {printable(quantity(record.config))}",
        f"{counts.subjects:,} subjects, {counts.windows:,} windows, "
        f"{counts.at_risk_windows:,} at risk; {model.link} link, {model.correlation}",
        scale_note(model.link),
    ]
    if failed := [fit_name(name) for name, fit in record.fits.items() if not fit.converged]:
        lines.append(f"NOT CONVERGED ({', '.join(failed)}): do not use these numbers.")
    return "\n".join(line for line in lines if line)


def _estimate(row: Estimate) -> list[str]:
    error = row.std_error
    return [number(row.estimate, error), number(error, error), interval(row)]


def _table(title: str, rows: list[Coefficient]) -> str:
    cells = [[row.term, *_estimate(row), p_value(row.p_value)] for row in rows]
    return text_table([title, *_ESTIMATE, "p"], cells)


def _joint_tests(record: RunRecord) -> str:
    rows = [
        [test.term, number(test.statistic), str(test.df), p_value(test.p_value)]
        for test in record.term_tests
        if test.df > 1
    ]
    header = [f"Joint tests ({fit_name(record.leading)})", "chi-square", "df", "p"]
    return text_table(header, rows) if rows else ""


def _effects(record: RunRecord) -> str:
    effects = record.effects
    rows = [
        [effect_label(record, row), *_estimate(row)]
        for kind in (effects.contrasts, effects.predictions, effects.standardized)
        for row in kind
        if row.fit == record.leading
    ]
    return text_table([f"Effects ({fit_name(record.leading)})", *_ESTIMATE], rows) if rows else ""


def _variations(record: RunRecord) -> list[str]:
    blocks = []
    for variation in record.variations:
        lines = [
            f"Variation '{variation.name}': {variation.outcome}; {variation.link} link",
            "" if variation.converged else "NOT CONVERGED: do not use these numbers.",
            f"It has warnings: {', '.join(variation.warnings)}" if variation.warnings else "",
        ]
        table = _table(fit_name(variation.estimator).capitalize(), variation.coefficients)
        blocks.append("\n".join([*map(printable, filter(None, lines)), table]))
    return blocks


def _weights(record: RunRecord) -> str:
    if record.forest is None:
        return "Weights: none were fitted, so the fits are the same."
    auc = record.diagnostics.auc
    windows = [window for window in record.diagnostics.windows if window.at_risk]
    mean = sum(w.weight_ratio * w.rows for w in windows) / sum(w.rows for w in windows)
    largest = max(window.max_weight for window in windows)
    line = f"Weights: mean {mean:.3f} over all windows, largest {largest:.1f}"
    line += "" if auc is None else f", out-of-bag AUC {auc:.2f}"
    memory = memory_note(record)
    return f"{line}\nMemory: {memory}" if memory else line
