# Each type begins as the fit to a few units drawn at random.
_target_: ddc_torch.estimation.starts.Random
screen: true
