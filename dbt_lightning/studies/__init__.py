"""Studies of cases, arms and readers, and the one runner of cases, which cohorts use too."""
