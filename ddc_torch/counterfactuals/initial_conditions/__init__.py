"""Where a counterfactual's units begin: in the long run, in given states, or as in a panel."""
