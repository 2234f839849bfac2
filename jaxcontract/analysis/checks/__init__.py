"""The conditions that a solution must meet, each taken from its definition."""
