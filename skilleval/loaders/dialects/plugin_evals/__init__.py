"""The suites of `claude plugin eval`: a folder for each case, with `prompt.md` or `case.yaml` and its graders."""
