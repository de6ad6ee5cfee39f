# @package model.shocks
_target_: ddc_torch.shocks.NestedLogit
nests: ???  # Each nest's name with its actions, as in {workshop: [repair, replace]}.
dissimilarity: {_target_: ddc_torch.Free, start: 0.8}
