# The pooled estimate with noise, as in the paper.
_target_: ddc_torch.estimation.starts.Perturbed
scale: 0.5
screen: true
