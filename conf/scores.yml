# How many of the next 30 days pass before depression worsens by 3 points from its baseline?
#
# Data: BDIdata from the R package npmlda (Xin Tian and Colin Wu), with Beck Depression Inventory
# scores from the ENRICHD study. Save it as data/bdi_enrichd/BDIdata.csv, or change the paths.
subjects:
  path: ../data/bdi_enrichd/BDIdata.csv  # one row for each score; a patient's rows collapse to one
  id: ID
  # With no start, times count from zero. With no end, follow-up stops at the last score.
scores:
  path: ../data/bdi_enrichd/BDIdata.csv
  id: ID
  time: time
  value: BDI
  threshold: 3
  relative_to_baseline: true  # the baseline is the latest score at or before time zero
  max_gap: 60                 # a score holds for 60 days at most; follow-up ends at a longer gap
measurements:
  - {path: ../data/bdi_enrichd/BDIdata.csv, id: ID, time: time, columns: [med]}
windows: {tau: 30, every: 30, until: 180, unit: days}
model:
  formula: med + t  # med is 1 while on antidepressants
report: {episode: worsening}
