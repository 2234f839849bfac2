"""The fast way to a contract: down the types from the highest, one Taylor series at a time."""
