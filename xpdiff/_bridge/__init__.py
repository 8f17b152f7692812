"""What lies between a framework's differentiation and a run."""
