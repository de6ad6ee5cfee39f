"""What the likelihood sums over because it is not observed: types, and paths of hidden states."""
