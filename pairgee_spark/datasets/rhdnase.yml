# Does rhDNase delay the next pulmonary exacerbation? Counted up to 28 days.
#
# Data: Genentech's 1992 trial in cystic fibrosis (Therneau and Hamilton 1997), from R's
# survival package. One row per course of antibiotics, or one row of NA where there was none.
subjects:
  path: rhdnase.csv  # a patient's rows agree, so they collapse to one
  id: id
  start: entry.dt   # time zero, a date
  end: end.dt
episodes:
  path: rhdnase.csv
  id: id
  start: ivstart    # numbers, so they count days from time zero
  end: ivstop
  washout: 6        # a patient is at risk again 6 days after a course ends
windows: {tau: 28, every: 28, until: 168, unit: days}
model:
  formula: trt + fev  # treatment (1 is rhDNase), and lung function at entry (% of predicted)
effects:
  standardize: {trt: [0, 1]}  # the cohort's mean with nobody treated, and with everybody
report:
  title: rhDNase and pulmonary exacerbations in cystic fibrosis
  episode: exacerbation
  labels: {trt: Treatment, fev: FEV1 (% of predicted)}
  levels: {trt: {0: placebo, 1: rhDNase}}
