# Built from purchases, so it goes with data=purchases, purchases_long or purchases_raw.
_target_: ddc_torch.demand.build
beta: 0.99
n_types: 1
prices: ar1   # or var; or continuous, which is a VAR with no grid
n_grid: null  # By default, as many points as fit the number of brands.
degree: null  # Of the polynomials for continuous prices. By default it is chosen from the data.
base: null
snap: false
type_covariates: []
fixed: null
shared: null
bounds: null
