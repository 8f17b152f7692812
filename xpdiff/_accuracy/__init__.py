"""The default method, which runs to `rtol` and judges every other."""
