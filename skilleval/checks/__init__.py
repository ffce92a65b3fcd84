"""Static checks of skills, manifests and suites, which need no workspace and no model."""
