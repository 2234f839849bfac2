"""The march, which solves a contract quickly by numerical continuation in the type.

Start with `policy`, which tells the algorithm and holds its loop. `node` has the arithmetic of one
step, and `menu` fills in a menu's types between the nodes.
"""
