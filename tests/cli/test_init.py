import pandas as pd
import pytest
import yaml

from pairgee_spark.cli.init import starter_config
from pairgee_spark.config import load_config
from pairgee_spark.config.inputs import Anchor
from pairgee_spark.datasets import RHDNASE_CONFIG
from pairgee_spark.errors import DataError


def starter(subjects, episodes):
    return load_config(yaml.safe_load(starter_config(str(subjects), str(episodes))))


def test_one_file_as_both_tables():
    path = load_config(RHDNASE_CONFIG).subjects.path
    config = starter(path, path)
    subjects, episodes = config.subjects, config.episodes
    assert (subjects.id, subjects.start, subjects.end) == ("id", "entry.dt", "end.dt")
    assert (episodes.id, episodes.start, episodes.end) == ("id", "ivstart", "ivstop")
    assert config.model.formula == "inst + trt + fev"


def test_a_patient_table_without_dates_of_entry(tmp_path):
    (tmp_path / "p: #1.csv").write_text(
        "Id;gender;age: years;DEATHDATE\na;F;61,5;\nb;M;70;2020-03-01\n"
    )
    day = pd.Timestamp("2020-01-01")
    stays = {
        "Id": ["x"],
        "PATIENT": ["a"],
        "admission_type": ["urgent"],
        "START": [day],
        "STOP": [day],
    }
    pd.DataFrame(stays).to_parquet(tmp_path / "e.parquet")
    config = starter(tmp_path / "p: #1.csv", tmp_path / "e.parquet")
    subjects, episodes = config.subjects, config.episodes
    assert (subjects.start, subjects.end) == (Anchor(episode="first"), 365)
    assert (subjects.death, config.model.death) == ("DEATHDATE", "event")
    assert (episodes.id, episodes.start, episodes.end) == ("PATIENT", "START", "STOP")
    assert config.model.formula == "`age: years`"


def test_what_cannot_be_guessed_is_marked(tmp_path):
    path = tmp_path / "t.csv"
    path.write_text("who,index,x\n1,03/04/2020,a\n")
    text = starter_config(str(path), str(path))
    assert "end: CHOOSE_A_COLUMN" in text
    assert "these dates are ambiguous" in text
    with pytest.raises(DataError, match=r"episodes.path: there is no file"):
        starter_config(str(path), str(tmp_path / "absent.csv"))
