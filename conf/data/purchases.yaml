# One row for each trip, with a price column for each brand. See Purchases.from_wide.
_target_: ddc_torch.runs.tasks.demand.purchases
layout: wide
path: null        # By default, ddc.datasets.catsup().
households: null  # A second file, with one row for each household.
household: id
choice: choice
prices: price     # The prefix of columns named like price.BRAND, or a list of columns.
attributes: []    # Prefixes of further columns that enter the utility, such as [disp, feat].
trip: null
numbered_from: null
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
