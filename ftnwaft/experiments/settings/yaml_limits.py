"""Refuses YAML that would take too long, or too deep a stack, to build."""

from dataclasses import dataclass

import yaml

DEEPEST = 32
_MOST_REPEATED = 20_000  # values that aliases add


@dataclass
class _Node:
    anchor: str | None
    values: int = 1
    height: int = 0


def require_modest(text: str) -> None:
    """It looks at the parser's events, which take no recursion and expand no alias."""
    open_nodes = [_Node(None)]
    anchored: dict[str | None, _Node] = {}
    repeated = 0
    for event in yaml.parse(text):
        if isinstance(event, yaml.CollectionStartEvent):
            open_nodes.append(_Node(event.anchor))
            _require_shallow(len(open_nodes), event)
            continue
        if isinstance(event, yaml.AliasEvent):
            if any(node.anchor == event.anchor for node in open_nodes):
                raise _refusal(f"*{event.anchor} stands inside its own &{event.anchor}", event)
            done = anchored.get(event.anchor, _Node(None))
            repeated += done.values
        elif isinstance(event, yaml.ScalarEvent | yaml.CollectionEndEvent):
            done = _Node(event.anchor) if isinstance(event, yaml.ScalarEvent) else open_nodes.pop()
            anchored[done.anchor] = done
        else:
            continue
        if repeated > _MOST_REPEATED:
            raise _refusal(f"its aliases repeat more than {_MOST_REPEATED:,} values", event)
        _require_shallow(len(open_nodes) + done.height, event)
        parent = open_nodes[-1]
        parent.values += done.values
        parent.height = max(parent.height, done.height + 1)


def _require_shallow(depth: int, event: yaml.Event) -> None:
    if depth > DEEPEST:
        raise _refusal(f"it is nested more than {DEEPEST} deep", event)


def _refusal(cause: str, event: yaml.Event) -> yaml.YAMLError:
    line = f", by line {event.start_mark.line + 1}" if event.start_mark else ""
    return yaml.YAMLError(f"{cause}{line}.")
