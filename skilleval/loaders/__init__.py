"""Eval files to suites. `skilleval.load_suite` and `skilleval.load_suites` read every dialect."""
