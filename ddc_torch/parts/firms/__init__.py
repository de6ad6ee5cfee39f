"""An industry of anonymous firms: its declaration, its states, and the formulas on them."""
