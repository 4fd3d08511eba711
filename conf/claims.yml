# How many of the next 90 days pass before an admission or death?
#
# Data: the 2008-2010 DE-SynPUF, synthetic Medicare claims from the Centers for Medicare &
# Medicaid Services. Put one sample's files in data/desynpuf, or change the paths.
subjects:
  path: ../data/desynpuf/DE1_0_2008_Beneficiary_Summary_File_Sample_1.csv*
  id: DESYNPUF_ID
  # 2008 gives the covariates and a year of history. Follow-up is 2009 and 2010.
  history_start: 2008-01-01
  start: 2009-01-01
  end: 2010-12-31
  death:  # each year's file has that year's deaths, and a subject's earliest date counts
    path: ../data/desynpuf/DE1_0_20*_Beneficiary_Summary_File_Sample_1.csv*
    id: DESYNPUF_ID
    time: BENE_DEATH_DT  # YYYYMMDD is recognised
  categorical: [BENE_SEX_IDENT_CD]  # a code, not a quantity
episodes:
  path: ../data/desynpuf/DE1_0_2008_to_2010_Inpatient_Claims_Sample_1.csv*
  id: DESYNPUF_ID
  start: CLM_ADMSN_DT
  end: NCH_BENE_DSCHRG_DT
  merge_gap: 1  # an admission on the day after a discharge is a transfer
windows: {tau: 90, every: 90, unit: days}
model:
  # Chronic conditions are coded 1 for yes and 2 for no.
  formula: BENE_SEX_IDENT_CD + I(2 - SP_CHF) + I(2 - SP_DIABETES)
  death: event
report: {episode: hospital stay}
