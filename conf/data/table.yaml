# A file that read_table reads, with one row for each unit and period.
_target_: ddc_torch.runs.config.sources.table
path: ???
unit: unit
time: time
state: null     # A column of state numbers, or {variable: column}. By default, the variables' names.
action: action  # In a game, a list of columns.
covariates: []  # Besides the model's type_covariates.
snap: []        # Variables whose values off the grid move to the nearest point.
choice_set: null  # {action: a column that is true where it was on offer}
jumps: null       # Variables that may move as the model says they cannot.
missing: null     # integrate sums over all gaps and empty cells; skip leaves gaps out.
weight: null   # A column of survey weights, constant within a unit.
frequency: null  # A column that counts identical units.
cluster: null  # A column that groups the units for the standard errors.
encoding: null
separator: null
decimal: null
header_row: null
sheet: null
date_format: null
text: null
