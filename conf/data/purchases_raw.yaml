# One row for each item bought. Name either spending or price. See Purchases.from_raw.
_target_: ddc_torch.runs.tasks.demand.purchases
layout: raw
path: ???
households: null
household: id
date: date
brand: brand
spending: null
price: null
quantity: null
brands: null
min_trips: 11
max_trips: 499
market: null
price_period: week
paid_price: true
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
