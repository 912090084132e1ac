"""Messages that name arguments, written so that the command line can name its flags instead."""

import re
from collections.abc import Mapping
from typing import Any, Self

_ARGUMENT = re.compile(r"`([^`=]+)(?:=([^`]+))?`")
_CLAUSE = re.compile(r"\[([^][]*`[^][]*)\]")


class Advice(str):
    """A message in Python's words, which remembers where its arguments stand.

    In the template, backticks mark an argument, with or without a value. Square brackets mark a
    clause that is of no use without its arguments. Braces take the facts, which are filled in
    last, so that a user's names and paths are never reworded.

    >>> advice = Advice.of("Set `thin={n}`[, or pass `init`].", n=5)
    >>> advice, reworded(advice, {"thin": "--thin"})
    ('Set thin=5, or pass init.', 'Set --thin 5.')
    """

    _template: str
    _facts: dict[str, Any]

    @classmethod
    def of(cls, template: str, **facts: Any) -> Self:
        advice = cls(_CLAUSE.sub(r"\1", template).replace("`", "").format(**facts))
        advice._template, advice._facts = template, facts
        return advice

    def _in_flags(self, flags: Mapping[str, str]) -> str:
        def clause(match: re.Match[str]) -> str:
            usable = all(name in flags for name, _ in _ARGUMENT.findall(match[1]))
            return match[1] if usable else ""

        def argument(match: re.Match[str]) -> str:
            name, value = match.groups()
            if name not in flags:
                return match[0].strip("`")
            return flags[name] if value is None else f"{flags[name]} {value}"

        facts = {name: reworded(fact, flags) for name, fact in self._facts.items()}
        return _ARGUMENT.sub(argument, _CLAUSE.sub(clause, self._template)).format(**facts)


def reworded(message: str, flags: Mapping[str, str]) -> str:
    """`message` for someone who has only `flags`, which are keyed by their arguments' names."""
    return message._in_flags(flags) if isinstance(message, Advice) else message


def message_of(error: Exception) -> str:
    """What an error says, still as `Advice` if that is what it was raised with."""
    return next((given for given in error.args if isinstance(given, Advice)), str(error))
