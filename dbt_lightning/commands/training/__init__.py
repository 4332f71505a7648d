"""Training: `resolution` and `plan` settle a job's config, `parts` builds from it, and `job` runs it."""
