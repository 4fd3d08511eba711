"""`pairgee init`: a starter configuration, from the names and first rows of the tables.

Spark is not started. What the rows cannot tell is left as a choice, which `check` and `run` refuse.
"""

import os
from collections.abc import Sequence

from pairgee_spark.cli.init import names, sample, subjects
from pairgee_spark.cli.init.covariates import starter_formula
from pairgee_spark.cli.init.draft import Block, render
from pairgee_spark.cli.init.episodes import describe_rows
from pairgee_spark.cli.init.sample import Sample
from pairgee_spark.errors import DataError, suggestion
from pairgee_spark.intake.readers.preview import Found, first_rows, tables_at
from pairgee_spark.locations import files


def starter_config(first: str, second: str | None = None, tables: Sequence[str] = ()) -> str:
    """Commented YAML for one table or two, a workbook, or a folder or zip of tables.

    `tables` picks one or two of the tables in a workbook, folder or zip, by name.
    """
    given = [path for path in (first, second) if path is not None]
    paths = list(dict.fromkeys(files.resolve(path, os.getcwd()) for path in given))
    held = [table for path in paths for table in tables_at(path)]
    if len(paths) == 1 and not tables and {"person", "visit_occurrence"} <= {t.name for t in held}:
        return _omop(paths[0], held)
    chosen = _choose(held, tables, paths)
    people, rows = _in_order([sample.read(table) for table in chosen])
    others = [table for table in held if table not in chosen]
    deaths = [table for table in others if names.has(table.name, names.DEATH_TABLE)]
    return _two_blocks(people, rows, sample.read(deaths[0]) if len(deaths) == 1 else None)


def _choose(held: list[Found], wanted: Sequence[str], paths: list[str]) -> list[Found]:
    by_name = {table.name.lower(): table for table in held}
    for name in wanted:
        if name.lower() not in by_name:
            raise DataError(f"--table: there is no table '{name}'. {suggestion(name, by_name)}")
    if wanted:
        held = [by_name[name.lower()] for name in wanted]
    elif len(held) > len(paths):
        held = [table for table in held if not names.has(table.name, names.NOTES_TABLE)] or held
    if len(held) <= 2:
        return held
    people, rows = (
        [table for table in held if names.has(table.name, pattern)]
        for pattern in (names.SUBJECT_TABLE, names.EPISODE_TABLE)
    )
    people = [table for table in people if table not in rows]
    if wanted or len(people) != 1 or len(rows) != 1:
        raise DataError(
            f"There are {len(held)} tables here: {', '.join(t.name for t in held[:30])}. Name "
            "those of the subjects and the episodes, as in --table patients --table stays."
        )
    return people + rows


def _in_order(tables: list[Sample]) -> tuple[Sample | None, Sample]:
    """The table of subjects, if there is one apart, and that of episodes or states."""
    if len(tables) == 1:
        return None, tables[0]
    first, second = tables
    return (second, first) if first.repeats_ids and not second.repeats_ids else (first, second)


def _two_blocks(people: Sample | None, rows: Sample, deaths: Sample | None) -> str:
    if people:
        rows = rows.matched_to(people)
    course = describe_rows(rows, people)
    own = people or rows.once_a_subject(without=course.columns)
    cohort = subjects.describe(own, rows, course, deaths)
    formula = starter_formula(own, cohort.columns | (set() if people else course.columns))
    has_deaths = any(block.has("death") or block.has("died") for block in (cohort, course))
    blocks = [course] if course.name == "states" and not (people or cohort.has_times) else []
    unit = names.unit_of(course.columns - {rows.id})
    return render([*(blocks or [cohort, course]), *_analysis(formula, has_deaths, unit)])


def _omop(location: str, held: list[Found]) -> str:
    tables = {table.name: table for table in held}
    visits = first_rows(tables["visit_occurrence"].path, "omop").rename(columns=str.lower)
    block = Block("omop", ["A folder of tables in the OMOP common data model."])
    block.put("path", location)
    if "visit_concept_id" in visits:
        counts = visits["visit_concept_id"].value_counts().head(12)
        listed = ", ".join(f"{concept} ({count})" for concept, count in counts.items())
        block.notes.append(f"Concepts of the first {len(visits):,} visits: {listed}")
    block.put("visit_concepts", [9201, 262], "the visits that are episodes: inpatient stays")
    block.offer("index", "{episode: first, at: end}", "time zero; else the observation period's")
    if "death" not in tables:
        block.put("deaths", False, "there is no table of deaths")
    block.put("on_invalid", "error", "or drop, to count impossible rows and go on")
    return render([block, *_analysis("age + gender_concept_id", "death" in tables, None)])


def _analysis(formula: str, has_deaths: bool, unit: str | None) -> list[Block]:
    windows, model, output = Block("windows"), Block("model"), Block("output")
    windows.put("tau", 30, "the horizon: the time to the next episode is counted up to tau")
    windows.offer("every", "30", "the spacing of window starts, which is otherwise tau")
    windows.put("unit", unit or "days", "the unit of tau, and of times that are plain numbers")
    model.put("formula", formula, "put the covariates of your question here")
    write = model.put if has_deaths else model.offer
    write("death", "event", "time to onset or death; or competing, or censor")
    output.put("path", "results")
    return [windows, model, output]
