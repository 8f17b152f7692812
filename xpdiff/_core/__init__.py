"""Types and array helpers that every other layer shares."""
