"""The parameters θ: their values, their restrictions, and tables that are functions of them."""
