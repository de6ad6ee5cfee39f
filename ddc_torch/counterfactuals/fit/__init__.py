"""The means that a panel shows over time, beside those that the model predicts for its units."""
