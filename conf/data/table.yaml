# A CSV, Stata, Parquet or Excel file with one row for each unit and period.
_target_: ddc_torch.runs.sources.table
path: ???
unit: unit
time: time
state: state    # A column of state numbers, or {variable: column}.
action: action  # In a game, a list of columns.
covariates: null  # By default, the model's type_covariates.
encoding: null
separator: null
decimal: null
header_row: null
sheet: null
date_format: null
