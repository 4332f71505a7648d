"""Training: `plan` resolves a job's config, `parts` builds from it, `job` runs it, and `run` offers it to Python."""
