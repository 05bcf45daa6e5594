"""Many solves at once: sweeps over inputs, and evaluation on sampled scenarios."""
