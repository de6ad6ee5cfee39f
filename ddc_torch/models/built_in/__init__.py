"""The published models, each declared from the same parts as a user's."""
