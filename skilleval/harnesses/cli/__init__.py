"""Agents that are command-line programs.

`harness` runs one turn of any of them. Each agent has a module for its command line and settings, and a module that
reads its output as the shared `events`. `turn` builds the reply from those events.
"""
