from tests.assertions.conftest import left

__all__ = ["left"]
