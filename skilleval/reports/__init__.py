"""Results as text and pages. Every report is a function of `Results`."""
