"""How an industry of anonymous firms moves, and what one firm expects of its rivals."""
