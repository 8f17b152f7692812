"""What a solver is made of, and how its open settings are chosen."""
