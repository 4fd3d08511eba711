# How many of the next 30 days pass before an inpatient stay or death?
#
# Data: any OMOP CDM 5 database. The concepts below suit the MIMIC-IV demo in that model
# (Kallfelz, Tsvetkova, Pollard et al. 2021, PhysioNet, doi 10.13026/p1f5-7x35).
omop:
  path: ../data/omop  # holds person, observation_period, visit_occurrence and death
  # schema: catalog.cdm  # instead of path

  # The default, [9201, 262], finds 51 of this demo's 275 admissions. `pairgee check` counts the
  # visits of each concept.
  visit_concepts: [9201, 262, 8870, 8883, 581385]

  # Time zero is the start of the first observation period, unless one of these is given:
  # cohort: {table: catalog.results.cohort, where: cohort_definition_id = 7}
  # index: {episode: first, at: end}
  merge_gap: 0      # with dates, a stay that starts on the day another ends is a transfer
  on_invalid: drop  # count, and leave out, any visit that ends before it starts
windows: {tau: 30, every: 30, until: 360, unit: days}
model:
  formula: age + gender_concept_id  # age is the year of time zero minus year_of_birth
  death: event
report:
  episode: hospital stay
  labels: {age: Age in years, gender_concept_id: Gender}
  levels: {gender_concept_id: {8507: male, 8532: female}}
