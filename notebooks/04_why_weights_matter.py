# Databricks notebook source
# MAGIC %md
# MAGIC # Why the weights matter
# MAGIC
# MAGIC Someone who is in hospital when a window starts cannot be admitted, so they are missing
# MAGIC from that window. Frail people are in hospital most often. Those who remain are healthier
# MAGIC than the cohort, and an ordinary analysis overstates the time to the next admission.
# MAGIC
# MAGIC PAIR-GEE (Loe, Murray and Wu 2025) weights those who remain by the inverse of their
# MAGIC probability of being at risk. On simulated data, where the truth is known, we can see
# MAGIC whether that works.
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
spark = pairgee_spark.get_session()

# COMMAND ----------

# MAGIC %md
# MAGIC ## A cohort with hidden frailty
# MAGIC
# MAGIC Each subject's rate of episodes is multiplied by a frailty that the analyst never sees.
# MAGIC Half have the treatment `z`. There are twelve windows of one month, and a year of earlier
# MAGIC history.

# COMMAND ----------

cohort = synthetic_cohort("frailty", SUBJECTS, spark=spark)
config = {**cohort.config, "output": {"path": f"{FOLDER}/frailty"}}
result = pairgee_spark.run(config, spark, overrides=["weights.trees=100"])
result.plot_at_risk()

# COMMAND ----------

# MAGIC %md
# MAGIC Everyone is at risk at time zero, so the first window is unbiased. After that the frail go
# MAGIC missing, and the unweighted mean jumps although nobody's risk has changed. The weighted
# MAGIC mean stays near the truth.

# COMMAND ----------

truth = pd.Series(cohort.truth["coefficients"])
ax = result.plot_means()
ax.axhline(truth["Intercept"] + truth["z"] / 2, color="black", linestyle="--", label="truth")
ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)

# COMMAND ----------

# MAGIC %md
# MAGIC ## The correction comes from history
# MAGIC
# MAGIC The forest cannot see frailty, but a subject's past episodes reveal it. Take the history
# MAGIC away and the weights have nothing to work with: the bias returns, and the run warns about
# MAGIC it.

# COMMAND ----------

blind = pairgee_spark.run(config, spark, overrides=["weights.trees=100", "history.covariates=none"])
estimates = {
    "unweighted": result.unweighted.params,
    "weighted, no history": blind.params,
    "weighted": result.params,
    "doubly robust": result.doubly_robust.params,
}
bias = pd.DataFrame(estimates).sub(truth, axis=0)
print("Estimate less truth, in months:", bias.round(3), sep="\n")
print([warning["code"] for warning in blind.warnings])

# COMMAND ----------

# MAGIC %md
# MAGIC ## Checking without a truth
# MAGIC
# MAGIC Real data come with no truth. What you can check is that the probabilities are calibrated,
# MAGIC and that weighting makes those at risk resemble everyone. Neither check can detect a cause
# MAGIC of being at risk that leaves no trace in the data.
# MAGIC
# MAGIC This is one cohort. `pairgee study frailty` measures bias and coverage over many.

# COMMAND ----------

result.plot_calibration()
result.plot_balance()
plt.show()
