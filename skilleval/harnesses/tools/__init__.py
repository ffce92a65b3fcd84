"""Python functions and entity fixtures as tools of an agent."""
