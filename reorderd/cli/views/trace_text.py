"""A packet's way for a terminal."""

from reorderd.cli.views.lint_text import WIDTH
from reorderd.packets.questions.answers import Step, Trace, TraceOutcome
from reorderd.packets.questions.wording import fate_text, packet_text
from reorderd.text import printable, shorten

_WAYS_SHOWN = 6


def trace_text(trace: Trace) -> str:
    blocks = [[packet_text(trace.packet)]]
    if len(trace.outcomes) > 1:
        blocks[0].append(f"It has {len(trace.outcomes)} possible outcomes.")
    for count, outcome in enumerate(trace.outcomes):
        heading = f"If {outcome.condition}:".replace("; or ", ",\0or ").split("\0") if outcome.condition else []
        blocks.append([*heading, *map(_step, outcome.steps if count < _WAYS_SHOWN else ()), _verdict(outcome)])
    notes = trace.notes + ["The search gave up, so there may be other outcomes. Give more of the packet."] * (
        not trace.complete
    )
    blocks += [[f"note: {note}" for note in notes]] * bool(notes)
    return "\n\n".join("\n".join(map(printable, block)) for block in blocks)


def _step(step: Step) -> str:
    place = f"{'  ' * step.depth}{step.chain} {step.number or 'policy'}{f' (line {step.line})' if step.line else ''}"
    effect = step.effect if not step.rule else f"  [{step.effect}]" * bool(step.effect)
    condition = f"  [if {step.condition}]" * bool(step.condition)
    return f"  {step.table:<8} {place}: {shorten(step.rule, WIDTH)}{effect}{condition}"


def _verdict(outcome: TraceOutcome) -> str:
    return f"{outcome.verdict}: {fate_text(outcome)}{f' (line {outcome.line})' if outcome.line else ''}"
