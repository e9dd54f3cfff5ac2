"""How good it is, beside what needs no training."""
