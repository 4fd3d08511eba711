# Databricks notebook source
# MAGIC %md
# MAGIC # Readmissions from a Delta warehouse
# MAGIC
# MAGIC Patients, stays and laboratory results sit in three Delta tables. We ask how long a patient
# MAGIC goes before the next admission or death, counting up to 30 days, using PAIR-GEE (Loe,
# MAGIC Murray and Wu 2025).
# MAGIC
# MAGIC The tables are **synthetic**, so the true coefficients are known. A local run fetches
# MAGIC Delta Lake's jars on first use.
# MAGIC
# MAGIC On Databricks, install the project's wheel and set `FOLDER` to a folder in a Volume.

# COMMAND ----------

import os
import tempfile

import matplotlib.pyplot as plt
import pandas as pd

import pairgee_spark
from pairgee_spark.simulation import synthetic_cohort

FOLDER = os.environ.get("PAIRGEE_NOTEBOOK_FOLDER") or tempfile.mkdtemp(prefix="pairgee-")
SUBJECTS = int(os.environ.get("PAIRGEE_NOTEBOOK_SUBJECTS", 20_000))
spark = pairgee_spark.get_session(delta=True)

# COMMAND ----------

# MAGIC %md
# MAGIC ## A stand-in warehouse
# MAGIC
# MAGIC It has the usual mess: dates, text ids, transfers recorded as two stays, stays with no
# MAGIC discharge yet, deaths, and patients who entered at different times. With tables of your
# MAGIC own, skip this cell.

# COMMAND ----------

extract = synthetic_cohort("ehr", SUBJECTS, spark=spark)
for name, rows in extract.tables.items():
    rows.write.format("delta").mode("overwrite").save(f"{FOLDER}/warehouse/{name}")
spark.read.format("delta").load(f"{FOLDER}/warehouse/stays").show(5)

# COMMAND ----------

# MAGIC %md
# MAGIC ## Describe the analysis
# MAGIC
# MAGIC This mapping is what a YAML file would hold. For a catalog table, write `"table":
# MAGIC "catalog.schema.name"` in place of `path` and `format`.
# MAGIC
# MAGIC - `history_start` and `lookback` let the weights learn from up to a year of earlier stays.
# MAGIC - `egfr` changes over time. Each window takes the latest value, if it is at most 180 days
# MAGIC   old.
# MAGIC - `death` has no default, because it changes the question. `event` counts the days until
# MAGIC   admission or death, whichever comes first.

# COMMAND ----------


def delta(name: str) -> dict[str, str]:
    return {"path": f"{FOLDER}/warehouse/{name}", "format": "delta", "id": "id"}


config = {
    "subjects": {
        **delta("patients"),
        "start": "index_date",
        "end": "last_seen",
        "history_start": "enrolled_on",
        "death": "died_on",
    },
    "episodes": {**delta("stays"), "start": "admitted", "end": "discharged"},
    "measurements": [{**delta("labs"), "time": "taken_at", "columns": ["egfr"], "max_age": 180}],
    "windows": {"tau": 30, "until": 360},
    "history": {"lookback": 360},
    "weights": {"trees": 100},
    "model": {"formula": "treated + age + sex + site + egfr", "death": "event"},
    "output": {"path": f"{FOLDER}/readmissions", "format": "delta"},
}
result = pairgee_spark.run(config, spark)
print(result.summary())

# COMMAND ----------

# MAGIC %md
# MAGIC The attrition table above accounts for every row: the merged episodes are mostly
# MAGIC transfers. Because the data are synthetic, we can set the estimates beside the truth.
# MAGIC About one interval in twenty should miss it.

# COMMAND ----------

comparison = result.table()[["estimate", "ci_low", "ci_high"]]
comparison = comparison.assign(truth=pd.Series(extract.truth["coefficients"]))
print(comparison.round(3))
result.plot_coefficients()

# COMMAND ----------

# MAGIC %md
# MAGIC ## What was stored
# MAGIC
# MAGIC Each input was pinned to one Delta version for the whole run, and the result records
# MAGIC which. The window table is a Spark DataFrame with patient-level rows. The report holds
# MAGIC aggregates only.

# COMMAND ----------

print(result.to_dict()["inputs"]["tables"]["episodes"])
result.windows.select("subject_id", "t", "at_risk", "time", "event", "pseudo", "weight").show(5)
print("The report:", result.outputs["report"])
plt.show()
