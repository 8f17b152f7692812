"""The default method with no choice made on the host: for batches, and for traced arrays."""
