"""Running suites: plan the work, run each trial and query, and save the results. Start at `suite.py`."""
