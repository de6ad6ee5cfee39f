_target_: ddc_torch.runs.config.sources.bus_engine
path: ???
groups: [1, 2, 3, 4]
encoding: null
separator: null
decimal: null
header_row: null
sheet: null
date_format: null
text: null
