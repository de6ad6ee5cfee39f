"""Which equilibrium the data play: how well the choices fit, and the search for a better one."""
