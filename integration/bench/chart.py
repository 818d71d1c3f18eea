"""The medians beside the peers, as one SVG with a panel for each workload."""
from html import escape

from report import Suite, figure

PANEL_WIDTH, PANEL_HEIGHT, LABEL_WIDTH, BAR_WIDTH, ROW_HEIGHT, MARGIN = 420, 132, 88, 250, 22, 20
OURS, OTHERS, INK = "#1f6feb", "#afb8c1", "#1f2328"


def draw(suites: dict[str, Suite]) -> str | None:
    shown = [suites[name] for name in ["filesystems", "rebuild"] if name in suites]
    panels = [(measure, suite.medians(measure)) for suite in shown for measure in suite.samples
              if len(suite.samples[measure]) > 1]
    if not panels:
        return None
    width, height = 2 * PANEL_WIDTH + MARGIN, (len(panels) + 1) // 2 * PANEL_HEIGHT + 3 * MARGIN
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" width="{width}" height="{height}"'
        f' font-family="sans-serif" font-size="13" fill="{INK}" role="img">',
        "<title>mendfs beside its peers; longer bars are better</title>",
        f'<rect width="{width}" height="{height}" fill="#fff"/>',
    ]
    for index, (measure, medians) in enumerate(panels):
        parts += panel(MARGIN + index % 2 * PANEL_WIDTH, 2 * MARGIN - 8 + index // 2 * PANEL_HEIGHT, measure, medians)
    note = f"Medians. mendfs and GlusterFS store 4+2; the others have no redundancy. {shown[0].machine}."
    parts.append(f'<text x="{MARGIN}" y="{height - MARGIN}" font-size="11">{escape(note)}</text>')
    return "\n".join([*parts, "</svg>", ""])


def panel(x: int, y: int, measure: str, medians: dict[str, float]) -> list[str]:
    parts = [f'<text x="{x}" y="{y}" font-weight="bold">{escape(measure)}</text>']
    ours_alone = "mendfs" not in medians
    for row, (subject, value) in enumerate(medians.items()):
        top, length = y + 10 + row * ROW_HEIGHT, max(1, round(BAR_WIDTH * value / (max(medians.values()) or 1)))
        colour = OURS if ours_alone or subject == "mendfs" else OTHERS
        parts += [
            f'<text x="{x}" y="{top + 13}">{escape(subject)}</text>',
            f'<rect x="{x + LABEL_WIDTH}" y="{top}" width="{length}" height="{ROW_HEIGHT - 5}" fill="{colour}"/>',
            f'<text x="{x + LABEL_WIDTH + length + 6}" y="{top + 13}">{figure(value)}</text>',
        ]
    return parts
