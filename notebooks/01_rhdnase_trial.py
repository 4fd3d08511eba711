# Databricks notebook source
# MAGIC %md
# MAGIC # A first analysis: the rhDNase trial
# MAGIC
# MAGIC People with cystic fibrosis have repeated pulmonary exacerbations. In 1992 Genentech
# MAGIC randomised 647 of them to rhDNase or placebo (Therneau and Hamilton 1997; the data come
# MAGIC from R's `survival` package). We ask: **how long do patients go before their next
# MAGIC exacerbation, counting up to 28 days?**
# MAGIC
# MAGIC The method is PAIR-GEE (Loe, Murray and Wu 2025).
# MAGIC
# MAGIC On Databricks, install the project's wheel and set `FOLDER` to a folder in a Volume.

# COMMAND ----------

import os
import tempfile

import matplotlib.pyplot as plt
import pandas as pd

import pairgee_spark
from pairgee_spark.datasets import RHDNASE_DATA

FOLDER = os.environ.get("PAIRGEE_NOTEBOOK_FOLDER") or tempfile.mkdtemp(prefix="pairgee-")

# COMMAND ----------

# MAGIC %md
# MAGIC ## Two tables
# MAGIC
# MAGIC The analysis needs one row per subject, and one row per episode. Here an episode is a
# MAGIC course of intravenous antibiotics, in days from entry. pandas and Spark DataFrames both
# MAGIC work.

# COMMAND ----------

trial = pd.read_csv(RHDNASE_DATA, parse_dates=["entry.dt", "end.dt"])
trial["days"] = (trial["end.dt"] - trial["entry.dt"]).dt.days
subjects = trial[["id", "days", "trt", "fev"]].drop_duplicates()
episodes = trial[["id", "ivstart", "ivstop"]].dropna()
print(subjects.head(), episodes.head(), sep="\n\n")

# COMMAND ----------

# MAGIC %md
# MAGIC ## Fit
# MAGIC
# MAGIC Follow-up is cut into windows of `tau` = 28 days. A patient counts as at risk again 6 days
# MAGIC after a course ends, which is the `washout`. `trt` is 1 for rhDNase, and `fev` is lung
# MAGIC function at entry, in percent of the predicted value.

# COMMAND ----------

result = pairgee_spark.fit(
    subjects,
    episodes,
    formula="trt + fev",
    tau=28,
    until=168,
    end="days",
    episode_start="ivstart",
    episode_end="ivstop",
    washout=6,
    effects={"standardize": {"trt": [0, 1]}},
    output=f"{FOLDER}/rhdnase",
)
print(result.summary())

# COMMAND ----------

# MAGIC %md
# MAGIC The coefficient of `trt` is a number of days: treated patients went about half a day
# MAGIC longer before their next exacerbation. The unweighted fit, which ignores patients who are
# MAGIC ill as a window starts, finds less.

# COMMAND ----------

result.plot_coefficients()

# COMMAND ----------

# MAGIC %md
# MAGIC ## What the model saw
# MAGIC
# MAGIC Each line runs from a window's start to the next change of state. A patient on a dotted
# MAGIC line was in an exacerbation and tells us nothing about that window. Similar patients who
# MAGIC were at risk get a weight above 1 to stand in for them. This plot shows individuals, so do
# MAGIC not hand it on.

# COMMAND ----------

result.plot_timeline(6)

# COMMAND ----------

# MAGIC %md
# MAGIC ## Did the weights work?
# MAGIC
# MAGIC The weights of a window should add up to about one per patient still followed. After
# MAGIC weighting, those at risk should look like everyone, to within 0.1 standard deviations.

# COMMAND ----------

result.plot_weights()
result.plot_balance()

# COMMAND ----------

# MAGIC %md
# MAGIC ## Another question
# MAGIC
# MAGIC A refit reuses the windows and the weights. With a log link, exponentiated coefficients
# MAGIC are ratios of that time. Each fit stores a report that is ready to hand over.

# COMMAND ----------

ratios = result.refit(link="log")
print(ratios.table().round(4))
print("The first fit's report:", result.outputs["report"])
plt.show()
