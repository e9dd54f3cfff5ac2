"""Pure signal processing."""
