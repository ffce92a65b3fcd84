"""The settings that all of our agents share."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

from attrs import evolve, field, frozen

from skilleval.core import fields
from skilleval.core.conversation import Request
from skilleval.core.errors import ArgumentError

if TYPE_CHECKING:
    from attrs import Attribute


def _variables(value: Mapping[str, str] | None) -> Mapping[str, str]:
    variables = dict(value or {})
    for name, text in variables.items():
        if not isinstance(text, str):
            raise ArgumentError(f"env[{name!r}] must be text, not {type(text).__name__}.")
    return variables


def _retries(_: object, field: "Attribute[Any]", value: object) -> None:
    fields.require_count(field.name, value, least=0)


@frozen
class ModelHarness:
    """An agent around one model, whose id is given with or without its provider.

    `system` is added to the agent's own system prompt. `env` adds to the environment of the programs that it runs.
    `label` tells two set-ups of one model apart in results. `allowed_tools`, `max_turns` and `timeout` (seconds for
    one turn) hold where a case sets none. `retries` is how often a rate limit or a lost connection is tried again.
    """

    _model: str = field(validator=fields.not_blank)
    system: str | None = field(default=None, kw_only=True)
    base_url: str | None = field(default=None, kw_only=True)
    api_key: str | None = field(default=None, kw_only=True, repr=False)
    env: Mapping[str, str] = field(default=None, converter=_variables, kw_only=True, repr=False, hash=False)
    label: str | None = field(default=None, kw_only=True)
    allowed_tools: tuple[str, ...] | None = field(default=None, converter=fields.tool_rules, kw_only=True)
    max_turns: int = field(default=20, validator=fields.count, kw_only=True)
    timeout: float = field(default=600, validator=fields.duration, kw_only=True)
    retries: int = field(default=5, validator=_retries, kw_only=True)

    _provider: ClassVar[str]
    _starts_programs: ClassVar[bool] = True

    @property
    def model(self) -> str:
        """`provider/model-id`, and `@label` if there is one."""
        return f"{self._provider_name()}/{self._model_id()}{f'@{self.label}' if self.label else ''}"

    def _provider_name(self) -> str:
        return self._provider

    def _model_id(self) -> str:
        """The model as its provider names it."""
        return self._model.strip().removeprefix(f"{self._provider_name()}/")

    def _completed(self, request: Request) -> Request:
        """The request with our own settings wherever it has none, and with both system prompts."""
        return evolve(
            request,
            system="\n\n".join(filter(None, (self.system, request.system))) or None,
            allowed_tools=self.allowed_tools if request.allowed_tools is None else request.allowed_tools,
            max_turns=request.max_turns or self.max_turns,
            timeout=request.timeout or self.timeout,
        )
