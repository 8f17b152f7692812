"""The public functions: they check arguments, build a job, and dress its outcome."""
