"""How a user's function is called: its devices, its networks and its errors."""
