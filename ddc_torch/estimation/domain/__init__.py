"""Where the likelihood is defined in θ: its natural bounds, its edges, and valid transitions."""
