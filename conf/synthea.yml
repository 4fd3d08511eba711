# How many of the next 180 days pass before a hospital or emergency visit, or death?
#
# Data: the CSV export of Synthea (synthetichealth), which is synthetic. Put patients.csv and
# encounters.csv in data/synthea, or change the paths.
subjects:
  path: ../data/synthea/patients.csv
  id: Id
  start: 2014-01-01  # constants: everyone is followed over the same calendar years
  end: 2022-12-31
  history_start: BIRTHDATE
  death: DEATHDATE   # those who died before time zero are counted and left out
  where: BIRTHDATE < '2014-01-01'
episodes:
  path: ../data/synthea/encounters.csv*  # gzipped or not
  id: PATIENT
  start: START
  end: STOP
  where: ENCOUNTERCLASS IN ('inpatient', 'emergency')
time_zone: UTC  # encounters are in UTC; name the zone in which the bare dates are meant
windows: {tau: 180, every: 180, unit: days}
history: {lookback: 365}
model:
  formula: GENDER + I(INCOME / 10000)
  death: event
report: {episode: hospital or emergency visit}
