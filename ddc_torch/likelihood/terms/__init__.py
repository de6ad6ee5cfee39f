"""The terms of the log-likelihood, with a file for each source of information."""
