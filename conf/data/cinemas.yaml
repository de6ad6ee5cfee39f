_target_: ddc_torch.runs.config.sources.cinemas
path: null  # By default, ddc.datasets.cinemas().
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
