"""Find out whether an Agent Skill, or any agent, works. `run_suite` is the place to start.

PYTEST_DONT_REWRITE: the package holds a plugin, so pytest would otherwise warn whenever it was imported first.
"""

import logging

import lazy_loader

# Each name is loaded on first use: pytest imports this package in every project that has it installed.
# `__init__.pyi` lists them.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

logging.getLogger(__name__).addHandler(logging.NullHandler())
