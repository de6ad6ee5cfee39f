_target_: ddc_torch.runs.config.sources.club_stores
path: null  # By default, ddc.datasets.club_stores() with its transitions.
transitions: null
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
