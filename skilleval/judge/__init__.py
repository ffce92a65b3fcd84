"""Turn an outcome into verdicts: `grade` runs the assertions, and a `Judge` grades the criteria among them."""
