# Databricks notebook source
# MAGIC %md
# MAGIC # Onset and recovery, in synthetic caregivers
# MAGIC
# MAGIC Loe, Murray and Wu (2025) apply PAIR-GEE to caregivers who reported their mood regularly.
# MAGIC Their data are not public. **The data here are synthetic**: they have a similar shape, and
# MAGIC say nothing about real caregivers.
# MAGIC
# MAGIC Episodes alternate with time at risk, so there are two questions. How long until a period
# MAGIC of low mood begins? And once it has begun, how long until it ends?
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
SUBJECTS = int(os.environ.get("PAIRGEE_NOTEBOOK_SUBJECTS", 2_000))
spark = pairgee_spark.get_session()

# COMMAND ----------

# MAGIC %md
# MAGIC ## Episodes from scores
# MAGIC
# MAGIC Nobody recorded episodes. There is a weekly score, on which higher is worse, and a step
# MAGIC count in thousands a day. Half the caregivers receive `prompts` on their phone.

# COMMAND ----------

panel = synthetic_cohort("caregivers", SUBJECTS, spark=spark)
caregivers, weekly = panel.tables["subjects"], panel.tables["weekly"]
weekly.show(6)

# COMMAND ----------

# MAGIC %md
# MAGIC The `scores` block derives the episodes: a caregiver is in one while the score is at least
# MAGIC 2 points above their own baseline. Windows last two weeks. The state is seen only
# MAGIC once a week, which `history.step` tells the weights.

# COMMAND ----------

each_week = {"data": weekly, "id": "id", "time": "week"}
config = {
    "subjects": {"data": caregivers, "id": "id", "end": "weeks"},
    "scores": {**each_week, "value": "mood", "threshold": 2, "relative_to_baseline": True},
    "measurements": [{**each_week, "columns": ["steps"]}],
    "windows": {"tau": 2, "until": 12, "unit": "weeks"},
    "history": {"step": 1},
    "weights": {"trees": 100},
    "model": {"formula": "prompts + steps"},
    "output": {"path": f"{FOLDER}/caregivers"},
}
onset = pairgee_spark.run(config, spark)
print(onset.summary())

# COMMAND ----------

# MAGIC %md
# MAGIC ## The other outcome
# MAGIC
# MAGIC With `outcome="recovery"` the roles swap: those inside an episode are at risk, and the
# MAGIC event is its end. The mean is now the time **until** recovery, so a positive coefficient
# MAGIC is bad news.
# MAGIC
# MAGIC Everyone starts at their baseline, so nobody can recover in the first window, and no
# MAGIC weights can stand in for it. Expect warnings that say so.

# COMMAND ----------

recovery = onset.refit(outcome="recovery")
print(recovery.summary())

# COMMAND ----------

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
onset.plot_means(left)
recovery.plot_means(right)
figure.suptitle("Synthetic caregivers: onset (left) and recovery (right)")

# COMMAND ----------

# MAGIC %md
# MAGIC ## Against the truth
# MAGIC
# MAGIC The simulation makes more steps go with a later onset and a faster recovery, and prompts
# MAGIC with the opposite. Both effects were invented for the example.

# COMMAND ----------

truth = panel.truth
comparison = pd.DataFrame(
    {
        "onset": onset.params,
        "true onset": truth["coefficients"],
        "recovery": recovery.params,
        "true recovery": truth["recovery"],
    }
)
print(comparison.round(3))
plt.show()
