"""Build a cohort from small tables, and bring it to the driver in plain units."""

import tempfile
from pathlib import Path

from pairgee_spark.config import load_config
from pairgee_spark.intake import build_cohort, open_inputs
from pairgee_spark.records.serial import to_json
from pairgee_spark.storage.workspace import Stage

SUBJECTS = {"id": "id", "end": "end"}
GUARDS = {"many_rows_lost", "implausible_data", "unmatched_episodes"}
EPISODES = {"id": "id", "start": "start", "end": "end"}


def write(folder: Path, name: str, text: str, encoding: str = "utf-8") -> str:
    lines = (line.strip(" ") for line in text.strip().split("\n"))
    (folder / name).write_bytes(("\n".join(lines) + "\n").encode(encoding))
    return str(folder / name)


def settings(folder, subjects, episodes, subject_keys=None, episode_keys=None, **blocks):
    """A configuration for two tables, each CSV text, a path or a DataFrame."""

    def source(name, table):
        if isinstance(table, str):
            return {"path": write(folder, f"{name}.csv", table)}
        return {"path" if isinstance(table, Path) else "data": table}

    values = {"subjects": source("subjects", subjects) | SUBJECTS | (subject_keys or {})}
    if episodes is not None:
        values["episodes"] = source("episodes", episodes) | EPISODES | (episode_keys or {})
    death = {"death": "event"} if "death" in values["subjects"] else {}
    defaults = {"windows": {"tau": 10}, "model": {"formula": "1"} | death}
    return values | defaults | {"output": {"path": str(folder / "out")}} | blocks


def cohort_of(spark, values, names=(), stage=None):
    config = load_config(values)
    if stage is None:
        Path(config.output.path).mkdir(exist_ok=True)
        stage = Stage(spark, tempfile.mkdtemp(dir=config.output.path))
    return build_cohort(open_inputs(spark, config), config, names, stage)


def subjects_of(cohort, *columns):
    """{id: (follow-up, columns...)}"""
    return {
        row.subject_id: (row.follow_up / 1e9, *(row[column] for column in columns))
        for row in cohort.subjects.collect()
    }


def episodes_of(cohort):
    """Sorted (id, start, end) of the cohort's subjects, from time zero."""
    origins = {row.subject_id: row.episode_origin for row in cohort.subjects.collect()}

    def elapsed(time, origin):
        return None if time is None else round((time - origin) * cohort.episode_scale) / 1e9

    rows = [
        (subject, elapsed(start, origins[subject]), elapsed(end, origins[subject]))
        for subject, start, end in cohort.episodes.collect()
        if subject in origins
    ]
    return sorted(rows, key=lambda row: (row[0], row[1], row[2] is None, row[2]))


def removed(attrition, table):
    """{step: rows removed}, after checking that the table's counts add up."""
    first, *steps = (row for row in to_json(attrition) if row["table"] == table)
    remaining = first["remaining"]
    for step in steps:
        remaining -= step["removed"]
        assert step["remaining"] == remaining
    return {step["step"]: step["removed"] for step in steps if step["removed"]}


def notes(cohort):
    return " ".join(warning.message for warning in cohort.warnings)
