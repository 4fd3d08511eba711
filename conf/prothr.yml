# Does prednisone delay the next spell of low prothrombin, or death? Counted up to 180 days.
#
# Data: prothr from the R package mstate, a trial in liver cirrhosis (Andersen, Borgan, Gill and
# Keiding 1993). Save it with write.csv as data/prothr/prothr.csv, or change the path.
states:             # mstate's long form: a row for each interval and possible transition
  path: ../data/prothr/prothr.csv
  id: id
  start: Tstart
  end: Tstop
  state: from
  next: to
  event: status     # 1 on the row whose transition happened
  episode: [2]      # low prothrombin. State 1 is normal
  death: [3]
windows: {tau: 180, until: 1800, unit: days}
model:
  formula: treat
  death: event
report:
  title: Prednisone and prothrombin in liver cirrhosis
  episode: spell of low prothrombin
  labels: {treat: Treatment}
