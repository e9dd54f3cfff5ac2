"""Ours against other packages, in turn in one run: python -m benchmarks NAME [--json]."""
