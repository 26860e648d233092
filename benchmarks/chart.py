"""The bar chart of docs/performance.md."""

_BAR, _LEFT, _SPAN = 24, 170, 470


def bar_chart(results: dict[str, dict[str, float]]) -> str:
    highest = max(rate for rates in results.values() for rate in rates.values())
    parts = ['<text x="16" y="26" font-weight="bold">Packets per second: 2,000 rules, Zipf traffic</text>']
    y = 44
    for backend, rates in results.items():
        parts.append(f'<text x="16" y="{y + 15}" font-weight="bold">{backend}</text>')
        for name, rate in rates.items():
            width, colour = _SPAN * rate / highest, "#0b69c7" if name == "reorderd" else "#aab4c0"
            parts += [
                f'<text x="{_LEFT - 8}" y="{y + 15}" text-anchor="end">{name}</text>',
                f'<rect x="{_LEFT}" y="{y}" width="{width:.0f}" height="{_BAR - 4}" fill="{colour}"/>',
                f'<text x="{_LEFT + width + 6:.0f}" y="{y + 15}">{rate:,.0f}</text>',
            ]
            y += _BAR
        y += 14
    head = f'<svg xmlns="http://www.w3.org/2000/svg" width="720" height="{y}" font-family="sans-serif" font-size="13">'
    return "\n".join([head, '<rect width="100%" height="100%" fill="white"/>', *parts, "</svg>\n"])
