# EM on a polynomial sieve.
_target_: ddc_torch.estimation.starts.Sieve
degree: null
max_iter: 100
