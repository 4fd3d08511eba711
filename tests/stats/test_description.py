"""Subjects are counted once for each value, however many windows they have."""

import numpy as np
import pandas as pd

from pairgee_spark.stats.description import Tallied, subjects_by_value
from pairgee_spark.stats.sums import add


def test_subjects_are_counted_by_value_over_their_fitted_rows():
    random = np.random.default_rng(0)
    subject = np.repeat(np.arange(300), 8)
    rows = pd.DataFrame(
        {
            "_subject": subject,
            "pseudo": np.where(random.random(len(subject)) < 0.3, 1.0, np.nan),
            "ward": random.choice(np.array(["max_a", "many", None]), 300)[subject],
            "flag": random.choice([0, 1, np.nan], len(subject), p=[0.8, 0.1, 0.1]),
            "age": random.random(300)[subject],
        }
    )
    variables = {
        "ward": Tallied("ward", 9),
        "flag": Tallied("flag", 2, True),
        "age": Tallied("age", 2),
    }
    sums = add(*(subjects_by_value(variables, ["flag"], part) for part in (rows[:800], rows[800:])))
    fitted = rows.dropna(subset=["pseudo", "flag"])
    wards, flags = (fitted.groupby(name)["_subject"].nunique() for name in ("ward", "flag"))
    assert variables["ward"].values_of(sums["ward"]) == wards.to_dict()
    assert variables["flag"].values_of(sums["flag"]) == {"0": flags[0.0], "1": flags[1.0]}
    assert variables["age"].values_of(sums["age"]) is None
