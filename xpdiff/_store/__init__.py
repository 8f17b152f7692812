"""What outlives a call: tapes, checksums, atomic files, and the identity of a run."""
