# A neural sieve, trained under Lightning.
_target_: ddc_torch.estimation.starts.NeuralSieve
network: null  # {_target_: your.Network, _partial_: true}, called with (n_features, n_outputs).
steps: 150
learning_rate: 0.03
