"""From an outcome to verdicts: `grade` runs the checks, and a `Judge` grades the criteria."""
