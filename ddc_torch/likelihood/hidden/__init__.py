"""Hidden states: the likelihood's sum over their paths."""
