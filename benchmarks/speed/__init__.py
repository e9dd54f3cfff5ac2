"""How fast it is, against peers and against the clock."""
