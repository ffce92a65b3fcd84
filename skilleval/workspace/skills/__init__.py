"""Installing skills in a workspace. docs/skills.md says what a trial gets of a skill."""
