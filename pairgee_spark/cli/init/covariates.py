"""A first formula, from columns that describe a subject and are no id, time, state or outcome."""

from collections.abc import Collection

from pairgee_spark.cli.init import names
from pairgee_spark.cli.init.sample import Sample

_MOST_TERMS = 4
_MOST_LEVELS = 8
_USUAL = (names.TREATMENT, names.AGE, names.SEX)


def starter_formula(people: Sample, taken: Collection[str]) -> str:
    """A treatment, age and sex where there are such, and then the table's first columns."""
    columns = [name for name in people.columns if name not in taken and "`" not in name]
    usual = [names.matching(columns, pattern) for pattern in _USUAL]
    chosen = [name for group in usual for name in [n for n in group if _suits(people, n)][:1]]
    for name in columns:
        if len(chosen) >= _MOST_TERMS:
            break
        is_sibling = any(names.words(name).startswith(names.words(other)[:3]) for other in chosen)
        is_usual = any(name in group for group in usual)
        if not is_usual and _suits(people, name):
            repeats = any(
                _determines(people, other, name, is_sibling) for other in [*chosen, *taken]
            )
            chosen += [] if repeats else [name]
    return " + ".join(_term(people, name) for name in dict.fromkeys(chosen)) or "1"


def _suits(people: Sample, column: str) -> bool:
    if names.has(column, names.NO_COVARIATE) and not names.has(column, names.AGE):
        return False
    cells, distinct, kind = people.rows[column], len(people.values(column)), people.kind(column)
    if distinct < 2 or cells.isna().mean() > 0.2 or column.startswith("_"):
        return False
    if kind == "label" or names.has(column, names.CODE):
        return distinct <= min(_MOST_LEVELS, len(cells) / 2)
    is_serial = distinct == len(cells) > 20 and cells.str.isdigit().all()
    return kind == "flag" or (kind == "number" and not is_serial)


def _determines(people: Sample, other: str, column: str, is_sibling: bool) -> bool:
    """Whether `column` only recodes `other`, as TRT01PN does TRT01P and AGEGR1 does AGE."""
    if other not in people.rows or other == people.id:
        return False
    pairs, values = (
        len(people.rows[[other, column]].drop_duplicates()),
        people.rows[other].nunique(),
    )
    return pairs == values and (is_sibling or values <= min(_MOST_LEVELS, len(people.rows) / 4))


def _term(people: Sample, column: str) -> str:
    name = column if column.isidentifier() else f"`{column}`"
    is_coded = column in people.value_labels and people.value_labels[column]
    is_group = is_coded or names.has(column, f"{names.CODE}|{names.TREATMENT}")
    if people.kind(column) == "number" and is_group and len(people.values(column)) <= _MOST_LEVELS:
        return f"C({name})"
    return name
