"""The distribution of states and types with which a counterfactual begins."""
