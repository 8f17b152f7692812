"""The sweeps that differentiate a solve, and the drivers that decide how long they run."""
