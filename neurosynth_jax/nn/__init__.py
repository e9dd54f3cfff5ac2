"""Network blocks that systems share."""
