# data=club_stores supplies the transition of the market's size.
_target_: ddc_torch.models.ClubStores
beta: 0.95
n_types: 1
fixed: null
shared: null
bounds: null
