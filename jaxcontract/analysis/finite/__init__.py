"""The search for the best price list of a few items."""
