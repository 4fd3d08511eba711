"""Which estimates describe fewer than `output.min_count` subjects, and so stay off the page.

Such an estimate tells of a few people, and its sandwich interval is far too narrow as well.
"""

import re
from typing import Any

import numpy as np

from pairgee_spark.records.diagnostics import Balance
from pairgee_spark.records.estimates import Estimate, TermTest
from pairgee_spark.records.result import RunRecord
from pairgee_spark.report.terms import Term, terms_of, values_of
from pairgee_spark.stats.description import value_text
from pairgee_spark.stats.inference import contrast_matrix


def rare_values(record: RunRecord, variable: str) -> set[str]:
    """The categories, or the values of a two-valued number, that few fitted subjects have."""
    limit, known = record.config.output.min_count, record.variables.get(variable)
    if limit <= 1:
        return set()
    if known is None:  # an earlier release counted only windows
        rows = [row for row in record.diagnostics.balance if row.predictor == variable]
        return {row.level for row in rows if row.level is not None and row.rows < limit}
    levels = record.layout.levels.get(record.layout.stored[variable], [])
    subjects = known.subjects or {}
    return {value for value in {*levels, *subjects} if subjects.get(value, 0) < limit}


def withheld_coefficients(record: RunRecord) -> set[int]:
    """Their positions."""
    terms = terms_of(record)
    variables = dict.fromkeys(name for term in terms for name in term.variables)
    counted = (_of_rare_values(record, terms, name) for name in variables)
    return _of_rare_cells(record, terms).union(*counted)


def _of_rare_values(record: RunRecord, terms: list[Term], variable: str) -> set[int]:
    """A rare category's own coefficients or, if it has none, all that are measured from it."""
    rare, values = rare_values(record, variable), values_of(record, variable) or []
    factors = {
        factor
        for term in terms
        for factor in term.factors
        if variable in factor.variables and (factor.is_direct or len(values) == 2)
    }
    using = [term for term in terms if factors.intersection(term.factors)]
    withheld: set[int] = set()
    for value in rare if using else ():
        marks = [f"{factor.text}[{coding}{value}]" for factor in factors for coding in ("T.", "")]
        names = {i: record.coefficients[i].term for term in using for i in term.positions}
        own = {i for i, name in names.items() if any(f":{m}:" in f":{name}:" for m in marks)}
        withheld |= own or set(names)
        is_dummy = set(values) - rare == {"0"} and all(f.text == variable for f in factors)
        if not own and not is_dummy:  # the intercept, and main effects, are at the rare value
            for term in terms:
                if any(set(term.factors) <= set(other.factors) for other in using):
                    withheld.update(term.positions)
    return withheld


def _of_rare_cells(record: RunRecord, terms: list[Term]) -> set[int]:
    """Categories that the formula makes, by crossing or cutting, have no count of their own.

    For those, a coefficient's effective number of subjects stands in.
    """
    limit, support = record.config.output.min_count, record.fits["unweighted"].effective_subjects
    if limit <= 1 or support is None:
        return set()

    def is_uncounted(term: Term) -> bool:
        has_values = any(values_of(record, name) for name in term.variables)
        names = " ".join(record.coefficients[i].term for i in term.positions)
        cuts = bool(re.search(r"\[T\.|\[S\.|[<>]|[=!]=|isin", names))
        return not (term.is_plain and record.variables) and (has_values or cuts)

    def few(chosen: list[Term]) -> set[int]:
        return {i for term in chosen for i in term.positions if (support[i] or limit) < limit}

    withheld = few([term for term in terms if is_uncounted(term)])
    return withheld and withheld | few([term for term in terms if term.is_intercept])


def shown_effects(record: RunRecord) -> list[Any]:
    """The contrasts, predictions and standardised means that give no rare category away."""
    terms, withheld = terms_of(record), sorted(withheld_coefficients(record))
    cells = _of_rare_cells(record, terms)
    unsafe = {name for term in terms if cells & set(term.positions) for name in term.variables}
    names = [row.term for row in record.coefficients]

    def is_common(variable: str, *values: Any) -> bool:
        texts = {text for v in values if v is not None for text in (value_text(v), str(v))}
        return variable not in unsafe and texts.isdisjoint(rare_values(record, variable))

    def avoids_withheld(name: str) -> bool:
        if not withheld:
            return True
        matrix, _ = contrast_matrix(record.config.effects.contrasts[name], names)
        return not np.any(matrix[:, withheld])

    effects = record.effects
    shown: list[Estimate] = [row for row in effects.contrasts if avoids_withheld(row.name)]
    shown += [row for row in effects.predictions if all(is_common(*at) for at in row.at.items())]
    shown += [r for r in effects.standardized if is_common(r.variable, r.value, r.reference)]
    return shown


def joint_tests(record: RunRecord) -> dict[str, TermTest]:
    """The test of each term with several coefficients, unless a rare category distorts it."""
    withheld = withheld_coefficients(record)
    return {
        test.term: test
        for test in record.term_tests
        if test.df > 1 and test.p_value is not None and withheld.isdisjoint(record.terms[test.term])
    }


def shown_balance(record: RunRecord) -> list[Balance]:
    """The balance rows, without rare categories and without their mirror images."""
    rows = record.diagnostics.balance
    rare = {name: rare_values(record, name) for name in {row.predictor for row in rows}}
    mirrors = {
        name
        for name, values in rare.items()
        if values and len(set(values_of(record, name) or ()) - values) < 2
    }
    return [r for r in rows if r.level not in rare[r.predictor] and r.predictor not in mirrors]
