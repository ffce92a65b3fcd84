"""Tier 0: what can be known of skills, manifests and suites without a workspace or a model."""
