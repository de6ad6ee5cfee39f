# A file with one row for each market and period, as Panel.from_counts reads it.
_target_: ddc_torch.runs.config.sources.firm_counts
path: ???
unit: unit
time: time
firms: firms   # The number of incumbents as the period begins.
exits: auto    # The columns of the period's exits and entries; auto takes those of these names.
entries: auto  # Without both, only the net changes are used.
state: null  # {variable: column}. By default, the variables' names.
covariates: []  # Besides the model's type_covariates.
snap: []   # Variables whose values off the grid move to the nearest point.
jumps: []  # Variables that may move as the model says they cannot.
weight: null   # A column of survey weights, constant within a market.
frequency: null  # A column that counts identical markets.
cluster: null  # A column that groups the markets for the standard errors.
encoding: null
separator: null
decimal: null
header_row: null
sheet: null
date_format: null
text: null
