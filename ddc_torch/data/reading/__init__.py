"""The columns of a user's frame, read as ids, times, outcomes, weights and so on."""
