"""An entry point per system: `python -m experiments.NAME --config=FILE`."""
