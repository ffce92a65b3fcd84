"""How agents mix their own text into a conversation, and how to tell it from the user's."""

import re
from collections.abc import Iterable

_REMINDER = re.compile(r"\n{0,2}^<system-reminder>.*?</system-reminder>\n*", re.DOTALL | re.MULTILINE)
_LISTING = re.compile(
    r"The following skills are available for use with the Skill tool:\n\n(.*?)(?:\n\n(?!- )|</system-reminder>|\Z)",
    re.DOTALL,
)
_ENTRY = re.compile(r"^- (\S+?)(?:: |:?$)", re.MULTILINE)
_COMMAND = re.compile(r"<command-name>(.*?)</command-name>(?:\s*<command-args>(.*)</command-args>)?", re.DOTALL)
_AGENTS_OWN = ("Base directory for this skill: ", "[Your previous response had no visible output")


def without_reminders(text: str) -> str:
    return _REMINDER.sub("", text)


def own_words(text: str) -> str:
    """The part of a user message's text that the user typed, which may be none of it."""
    text = without_reminders(text)
    if text.startswith("<command-") and (command := _COMMAND.search(text)):
        return " ".join(filter(None, command.groups()))
    return "" if text.startswith(_AGENTS_OWN) else text


def listed_skills(texts: Iterable[str]) -> dict[str, str]:
    """The description of each skill that these texts offer."""
    skills: dict[str, str] = {}
    for listing in (listing for text in texts for listing in _LISTING.findall(text)):
        _, *parts = _ENTRY.split(listing)
        skills.update(zip(parts[::2], map(str.strip, parts[1::2]), strict=True))
    return skills
