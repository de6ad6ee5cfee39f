"""What any model says of a change: paths, welfare, and their derivatives in the estimate."""
