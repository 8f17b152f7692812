"""Outer losses that need no held-out data. They read the problem's own Hessian."""
