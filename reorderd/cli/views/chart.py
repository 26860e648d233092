"""Where a chain's packets leave it, before and after, as an SVG."""

import math
from collections.abc import Sequence

from reorderd.planning.planner import ChainPlan

_WIDTH, _HEIGHT, _LEFT, _RIGHT, _TOP, _BOTTOM = 900, 230, 46, 18, 10, 42


def _x(position: float, rules: int) -> float:
    return _LEFT + (_WIDTH - _LEFT - _RIGHT) * math.log(position) / math.log(rules + 1)


def _y(share: float) -> float:
    return _HEIGHT - _BOTTOM - (_HEIGHT - _BOTTOM - _TOP) * share


def _staircase(plan: ChainPlan, order: Sequence[int]) -> list[str]:
    points = [f"{_LEFT},{_y(0):.1f}"]
    share, drawn = 0.0, _y(0)
    for position, old in enumerate(order, 1):
        share += plan.traffic.exits[old] / plan.traffic.packets
        if drawn - _y(share) >= 0.25:  # Smaller steps cannot be seen.
            x = _x(position, len(order))
            points += [f"{x:.1f},{drawn:.1f}", f"{x:.1f},{_y(share):.1f}"]
            drawn = _y(share)
    return [*points, f"{_WIDTH - _RIGHT},{drawn:.1f}"]


def traffic_chart(plan: ChainPlan) -> str:
    rules = len(plan.order)
    before, after = _staircase(plan, range(rules)), _staircase(plan, plan.order)
    parts = []
    for share in (0, 0.25, 0.5, 0.75, 1):
        y = _y(share)
        parts.append(f'<line class="grid" x1="{_LEFT}" x2="{_WIDTH - _RIGHT}" y1="{y}" y2="{y}"/>')
        parts.append(f'<text x="{_LEFT - 8}" y="{y + 4}" text-anchor="end">{share:.0%}</text>')
    for tick in (step * 10**power for power in range(6) for step in (1, 2, 5) if step * 10**power <= rules):
        parts.append(f'<text x="{_x(tick, rules):.1f}" y="{_y(0) + 17}" text-anchor="middle">{tick:,}</text>')
    parts += [
        f'<text x="{_WIDTH / 2}" y="{_HEIGHT - 4}" text-anchor="middle">rules tested (logarithmic)</text>',
        f'<polygon class="saved" points="{" ".join(after + before[::-1])}"/>',
        f'<polyline class="after" points="{" ".join(after)}"/>',
        f'<polyline class="before" points="{" ".join(before)}"/>',
    ]
    label = "Share of packets that have left the chain, by rules tested, before and after"
    return f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{label}">{"".join(parts)}</svg>'
