# K-means, random groups and perturbations in turn.
_target_: ddc_torch.estimation.starts.Auto
