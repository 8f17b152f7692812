"""The held-out loss along one penalty, for tables so small that `tune` would be all overhead."""
