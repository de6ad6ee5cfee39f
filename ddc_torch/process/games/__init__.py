"""Best responses and Markov perfect equilibria."""
