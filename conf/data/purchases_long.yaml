# One row for each trip and brand. See Purchases.from_long.
_target_: ddc_torch.runs.tasks.demand.purchases
layout: long
path: ???
households: null
household: id
trip: trip
brand: brand
chosen: chosen
price: price
attributes: []
brands: null
fixed_prices: []
weight: null   # A column of survey weights, constant within a household.
frequency: null  # A column that counts identical households.
cluster: null  # A column that groups the households for the standard errors.
encoding: null
separator: null
decimal: null
header_row: null
sheet: null
date_format: null
text: null
