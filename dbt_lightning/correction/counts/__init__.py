"""From what a detector read to line integrals: the air, the dark level, the ceiling and the lit field."""
