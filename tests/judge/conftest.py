from tests.assertions.conftest import make_outcome

__all__ = ["make_outcome"]
