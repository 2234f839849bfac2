"""What builds on a solution: verification, price lists, simulation and pooling."""
