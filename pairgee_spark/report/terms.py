"""What each of a model's terms is made of, and so whether its coefficients are comparisons."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

from pairgee_spark.records.result import RunRecord
from pairgee_spark.stats.formula import ParsedFormula


@dataclass(frozen=True)
class Factor:
    """One side of an interaction, or the whole of a main effect."""

    text: str
    variables: tuple[str, ...]
    is_direct: bool
    """Whether it is a variable as it stands, or the categories of one."""


@dataclass(frozen=True)
class Term:
    name: str
    positions: list[int]
    factors: tuple[Factor, ...]
    levels: list[str] | None = None
    """For one variable's categories against a reference: the category of each coefficient."""
    is_plain: bool = False
    """Whether its coefficients are simple comparisons. That takes an intercept, and a variable
    that is used as it stands and in no other term."""

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(name for factor in self.factors for name in factor.variables))

    @property
    def is_intercept(self) -> bool:
        return self.name == "1"


def terms_of(record: RunRecord) -> list[Term]:
    formula: Any = ParsedFormula(record.config.model.formula, fitted=record.terms).terms
    parsed = {str(term): tuple(map(_factor, term.factors)) for term in formula if str(term) != "1"}
    uses = Counter(
        key
        for factors in parsed.values()
        for factor in factors
        for key in {variable_key(record, name) for name in factor.variables}
    )
    terms = []
    for name, positions in record.terms.items():
        term = Term(name, positions, parsed.get(name, ()))
        if len(term.factors) == 1 and term.factors[0].is_direct:
            labels, prefix = [record.coefficients[i].term for i in positions], term.factors[0].text
            if all(label.startswith(f"{prefix}[T.") for label in labels):
                term = replace(term, levels=[label[len(prefix) + 3 : -1] for label in labels])
            alone = "1" in record.terms and uses[variable_key(record, term.variables[0])] == 1
            is_slope = labels == term.variables
            term = replace(term, is_plain=alone and (is_slope or term.levels is not None))
        terms.append(term)
    return terms


def variable_key(record: RunRecord, variable: str) -> str:
    """One name for all spellings of a variable. Empty for the window's start."""
    names = {covariate.name.casefold() for covariate in record.layout.covariates}
    return variable.casefold() if variable.casefold() in names else ""


def values_of(record: RunRecord, variable: str) -> list[str] | None:
    """A variable's categories, or the two values of a two-valued number. Otherwise None."""
    known = record.variables.get(variable)
    if known is not None and known.subjects is not None:
        return list(known.subjects)
    return record.layout.levels.get(record.layout.stored.get(variable, ""))


def reference_of(record: RunRecord, term: Term) -> str | None:
    """The one category of a term that has no coefficient."""
    others = set(values_of(record, term.variables[0]) or ()) - set(term.levels or ())
    return others.pop() if len(others) == 1 else None


def _factor(factor: Any) -> Factor:
    if factor.eval_method.value == "lookup":
        return Factor(factor.expr, (factor.expr,), True)
    names = ParsedFormula(f"I({factor.expr})").variables
    is_direct = len(names) == 1 and re.match(rf"C\(`?{re.escape(names[0])}`?[,)]", factor.expr)
    return Factor(factor.expr, names, bool(is_direct))
