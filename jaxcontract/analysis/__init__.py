"""What builds on a solution: verification, simulation and pooling."""
