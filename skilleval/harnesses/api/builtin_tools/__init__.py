"""The tools that `ApiAgent` has built in: Skill, Read, Write, Edit, Glob, Grep and Bash."""
