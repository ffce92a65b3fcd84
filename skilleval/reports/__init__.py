"""Reports on `Results`: Markdown, HTML, JSON, JUnit XML and more. Each is a plain function."""

import lazy_loader

# Each report is loaded on first use, since printing `Results` imports this package.
# `__init__.pyi` lists them.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
