"""Price lists: who takes which item, what fees follow, what that earns, and the best list."""
