"""Plan the work, run one trial, schedule many."""
