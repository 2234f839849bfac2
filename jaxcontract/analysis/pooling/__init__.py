"""How much a database reserves for co-located devices, once it knows their items."""
