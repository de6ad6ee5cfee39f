"""The ergodic distribution of the states under given choice probabilities."""
