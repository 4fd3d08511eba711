# After a first discharge alive, how many of the next 30 days pass before readmission or death?
#
# Data: the hosp module of MIMIC-IV, or its open demo (PhysioNet; Beth Israel Deaconess Medical
# Center). Put patients.csv.gz and admissions.csv.gz in data/mimic4, or change the paths.
subjects:
  path: ../data/mimic4/patients.csv.gz
  id: subject_id
  # The patient table has no dates of entry or exit, so both come from the first stay.
  start: {episode: first, at: end, where: hospital_expire_flag = 0}
  end: 365      # days from time zero: deaths are recorded for a year after a discharge
  death: dod    # a bare date among timestamps, so it covers that whole day
  history_start: {episode: first, at: start}
episodes:
  path: ../data/mimic4/admissions.csv.gz
  id: subject_id
  start: admittime
  end: dischtime
  on_invalid: drop  # count, and leave out, any stay that ends before it starts
windows: {tau: 30, every: 30, until: 360, unit: days}
model:
  formula: gender + anchor_age
  death: event
report: {episode: hospital stay}
