# K-means on the units' behaviour.
_target_: ddc_torch.estimation.starts.KMeans
screen: true
