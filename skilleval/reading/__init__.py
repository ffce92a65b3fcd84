"""Reading users' files: encodings, JSON and YAML with line numbers, SKILL.md, paths, and a repository's layout."""
