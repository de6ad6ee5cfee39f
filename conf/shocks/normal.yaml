# @package model.shocks
_target_: ddc_torch.shocks.Normal
sd: 1.0
corr: null
points: auto
