_target_: ddc_torch.runs.config.sources.bus_engine
path: null  # By default, ddc.datasets.bus_engine().
groups: [1, 2, 3, 4]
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
