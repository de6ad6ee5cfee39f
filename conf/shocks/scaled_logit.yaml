# @package model.shocks
# Fix one coefficient of the utility, as in model.fixed={price: -1}.
_target_: ddc_torch.shocks.Logit
scale: {_target_: ddc_torch.Free, start: 1.0}
