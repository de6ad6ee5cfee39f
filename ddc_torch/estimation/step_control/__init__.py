"""How far θ moves in a step. The rule is in `control.py`, and its two models beside it."""
