"""The benchmarks that asv discovers. `docs/benchmarks.md` describes them."""
