"""Pictures of results, of demand logs and of benchmarks, and the paper's figures.

A picture of a sweep is made in three steps. `selection` fetches the rows, `view` decides what goes
on which axis, and `results` draws that. `style` gives all pictures one vocabulary and one look, and
`files` writes them.
"""
